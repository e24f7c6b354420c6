import io
from pathlib import Path

import pandas as pd
import pytest

import inclusive_vi as ivi
from inclusive_vi.posterior.fit import Fit

PREDICT = "predict --ckpt_path runs/probit/checkpoints/last.ckpt"


def test_predictions_stream_in_order_and_match_python(cli, quick, monkeypatch):
    cli(quick)
    monkeypatch.setattr(Fit, "chunk_rows", 16)
    pd.read_csv("my.csv")[["age", "id", "dose"]].to_csv("new.csv", index=False, sep=";", decimal=",")
    result = cli(f"{PREDICT} --data.path new.csv --output out/new.csv")
    assert "Wrote 60 rows" in result.err
    assert "This fit was not trusted" in result.err
    written = pd.read_csv("out/new.csv")
    assert written["id"].tolist() == list(range(100, 160))
    expected = ivi.load("runs/probit").predict("my.csv").astype({"id": int})
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert cli(f"{PREDICT} --data.path new.csv").out == Path("out/new.csv").read_text()


def test_predict_never_leaves_half_an_output_or_overwrites_an_input(cli, quick, monkeypatch):
    cli(f"{quick} --data.missing_values [-999]")
    monkeypatch.setattr(Fit, "chunk_rows", 16)
    frame = pd.read_csv("my.csv")
    frame.loc[50, "dose"] = -999
    frame.to_csv("gap.csv", index=False)
    Path("out.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for line, message in [
        ("--data.path gap.csv --output out.csv", "dose"),
        ("--data.path my.csv --output ./my.csv", "is one of the inputs"),
        ("--data.path my.csv --output runs/probit/checkpoints/last.ckpt", "is one of the inputs"),
        ("--data.path my.csv --output runs", "it is a folder"),
        ("--data.path my.csv --output out.xlsx", "plain CSV"),
        ("--data.path my.csv --output out.csv --horizon 3", "horizon"),
        ("--data.path my.csv --data.standardise false", "The checkpoint holds it"),
        ("--config runs/probit/config.yaml --output out.csv", "needs new rows"),
    ]:
        result = cli(f"{PREDICT} {line}")
        assert result.status == 1
        assert message in result.err.splitlines()[-1]
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_an_unfinished_run_predicts_with_a_warning(cli, quick, monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr("inclusive_vi.training.engine.Engine.finish", interrupt)
    assert cli(quick).status == 130
    result = cli(f"{PREDICT} --data.path my.csv")
    assert "Warning: This checkpoint is from an unfinished run" in result.err
    assert pd.read_csv(io.StringIO(result.out))["probability"].between(0, 1).sum() == 60


def test_a_series_is_forecast_without_new_data(cli, no_report):
    fit = "--model.model LinearGaussian --data.path my.csv --data.layout Series"
    fit += " --data.features dose --data.train_rows 12"
    result = cli(f"{fit} --trainer.max_steps 2 --model.warm_start false --model.correction none")
    assert result.status == 0, result.err
    assert len(pd.read_csv(io.StringIO(cli("predict --ckpt_path runs/run --horizon 3").out))) == 3


def test_per_row_options_are_passed_on(cli, no_report):
    fit = "--model.model ProbabilisticPCA --model.model.size 1 --data.path my.csv --data.features [dose,age]"
    assert cli(f"{fit} --trainer.max_steps 2").status == 0
    result = cli("predict --ckpt_path runs/run --data.path my.csv --draws 2 --correct imh --proposals 30")
    written = pd.read_csv(io.StringIO(result.out))
    expected = ivi.load("runs/run").predict("my.csv", draws=2, correct="imh", proposals=30)
    assert written["z[0]_draw1"].tolist() == pytest.approx(expected["z[0]_draw1"].tolist(), rel=1e-5)
    pd.read_csv("my.csv").head(3).to_csv("few.csv", index=False)
    for command, column in [("predict --correct auto", "z[0]_mean"), ("score", "log_evidence_error")]:
        result = cli(f"{command} --ckpt_path runs/run --data.path few.csv")
        written = pd.read_csv(io.StringIO(result.out))
        assert written[column].notna().sum() == 3
        assert all(
            f"{rung} {count}" in result.err for rung, count in written["correction"].value_counts().items()
        )
        assert ("None is flagged" in result.err) != written["flagged"].any()


def test_a_flag_for_a_ready_made_part_is_not_ignored_in_silence(cli, quick):
    cli(quick)
    result = cli(f"{PREDICT} --data.path my.csv --model.model LogisticRegression")
    assert "--model.model is not used" in result.err
    assert "not used" not in cli(f"{PREDICT} --data.path my.csv --config probit").err
