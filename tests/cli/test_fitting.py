import json
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import yaml
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import inclusive_vi as ivi
from inclusive_vi.storage.files import read_file

ROOT = Path(__file__).parents[2]
OWN_MODEL = """\
import inclusive_vi as ivi
from torch.distributions import Bernoulli, Normal

class Rate(ivi.Model):
    def __init__(self, prior_sd: float = 1.0):
        super().__init__()
        self.prior_sd = prior_sd
    def latents(self, schema):
        return {"slope": ivi.Latent()}
    def log_prior(self, z):
        return Normal(0.0, self.prior_sd).log_prob(z["slope"])
    def predictive(self, z, data):
        return Bernoulli(logits=z["slope"] * data["x"][:, 0])

class Broken(Rate):
    def log_prior(self, z):
        return undefined_name
"""


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def board(folder):
    return EventAccumulator(str(folder), size_guidance={"histograms": 0, "scalars": 0}).Reload()


def steps(events, tag):
    return [event.step for event in events.Scalars(tag)]


def test_the_quick_start_is_trusted_and_prints_no_warning(tmp_path):
    command = [sys.executable, ROOT / "train.py", "--config", "configs/quickstart.yaml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    notes = ("Training", "Correcting", "Independent proposals")
    assert [line for line in done.stderr.splitlines() if line and not line.startswith(notes)] == []
    for expected in (
        "'malignant' is class 1",
        "beta[worst",
        "Trusted",
        "Log evidence",
        "held-out rows",
        "tensorboard --logdir runs/quickstart",
    ):
        assert expected in done.stdout
    *earlier, verdict, _, _, command = done.stdout.splitlines()
    assert verdict.startswith("Trusted") and "train.py predict --ckpt_path runs/quickstart" in command
    assert len(earlier) < 40
    folder = tmp_path / "runs" / "quickstart"
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")
    assert list(pd.read_csv(folder / "summary.csv"))[:7] == [
        "name",
        "mean",
        "sd",
        "q05",
        "q50",
        "q95",
        "mcse",
    ]
    found = metrics(folder)
    assert found["trusted"]
    assert found["elbo"] < found["log_evidence"] < found["cubo"]
    assert found["test_error"] < 0.1
    assert ivi.load(folder).metrics() == found  # the last checkpoint holds the finished posterior
    events = board(folder)
    tags = {"train/cross_entropy", "train/acceptance", "train/ess", "diagnostics/pareto_k", "held_out/error"}
    assert tags | {"evidence/elbo", "evidence/log_evidence", "evidence/cubo"} <= set(events.Tags()["scalars"])
    assert steps(events, "train/acceptance")[-1] == found["updates"]
    assert "latents/beta[intercept]" in events.Tags()["histograms"]
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_every_interval_counts_updates(cli, quick):
    intervals = "--trainer.log_every_n_steps 7 --trainer.val_check_interval 10 --trainer.max_steps 23"
    keeper = "{dirpath: kept, filename: '{step}', every_n_train_steps: 9, save_top_k: -1}"
    result = cli(
        f'{quick} {intervals} --trainer.callbacks "{{class_path: ModelCheckpoint, init_args: {keeper}}}"'
    )
    assert result.status == 0, result.err
    events = board("runs/probit")
    assert steps(events, "train/acceptance") == [7, 14, 21, 23]
    assert steps(events, "evidence/elbo") == [10, 20, 23]
    assert sorted(path.name for path in Path("kept").iterdir()) == ["step=18.ckpt", "step=9.ckpt"]
    assert ivi.load("kept/step=9.ckpt").fitted.record.updates == 9
    assert read_file("runs/probit")["global_step"] == metrics("runs/probit")["updates"] == 23
    assert "23 of at most 23" in result.err


def test_epochs_count_passes_over_the_rows(cli, quick):
    minibatches = "--model.objective ELBO --model.objective.batch_size 25"
    assert cli(f"{quick} {minibatches} --trainer.max_steps null --trainer.max_epochs 2").status == 0
    assert metrics("runs/probit")["updates"] == 6


def test_lightnings_early_stopping_ends_a_run(cli, quick):
    stopper = "{class_path: EarlyStopping, init_args: {monitor: evidence/elbo, min_delta: 1e6, patience: 2}}"
    result = cli(
        f"{quick} --trainer.max_steps 99 --trainer.val_check_interval 2 --trainer.callbacks '{stopper}'"
    )
    assert metrics("runs/probit")["updates"] == 6
    assert "Warning: A time limit or a callback ended training" in result.err


def test_a_second_run_goes_elsewhere_and_a_resumed_one_stays(cli, quick):
    Path("mine").mkdir()
    assert cli(f"{quick} --trainer.default_root_dir mine").status == 0
    first = {path: path.read_bytes() for path in Path("mine").rglob("*.*")}
    assert "goes to mine-2" in cli(f"{quick} --trainer.default_root_dir mine --trainer.max_steps 9").err
    assert first == {path: path.read_bytes() for path in Path("mine").rglob("*.*")}

    shutil.move("mine", "moved")
    result = cli("--config moved/config.yaml --ckpt_path moved/checkpoints/last.ckpt --trainer.max_steps 9")
    assert "Resuming from update 4" in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["mine-2", "moved", "my.csv"]
    assert Path("moved/summary.csv").read_text() == Path("mine-2/summary.csv").read_text()

    before = {path: path.read_bytes() for path in Path("moved").rglob("*.*")}
    refused = cli("--config moved/config.yaml --ckpt_path moved --data.drop [weight,age]")
    assert refused.status == 1
    assert "Cannot resume with other data: 'x' had 'age'" in refused.err
    assert before == {path: path.read_bytes() for path in Path("moved").rglob("*.*")}


def test_a_run_starts_from_another_with_another_objective(cli, quick):
    cli(quick)
    assert (
        cli(f"{quick} --model.objective CHIVI --model.start_from runs/probit --trainer.max_steps 0").status
        == 0
    )
    first, second = (
        ivi.load(f"runs/{name}").sample(5, correct=False, seed=0) for name in ("probit", "probit-2")
    )
    assert first["beta"].equal(second["beta"])


def test_held_out_scores_are_in_the_tables_own_units(cli, no_report):
    regression = "--model.model LinearRegression --data.path my.csv --data.target weight --data.features dose"
    assert (
        cli(f"{regression} --data.train_rows 40 --data.standardise_target true --trainer.max_steps 0").status
        == 0
    )
    held_out = pd.read_csv("my.csv")[40:]
    predicted = ivi.load("runs/run").predict(held_out)
    errors = predicted["mean"].to_numpy() - held_out["weight"].to_numpy()
    found = metrics("runs/run")
    assert "test_error" not in found
    assert found["test_rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert found["test_log_likelihood"] == pytest.approx(
        norm.logpdf(errors, scale=predicted["sd"]).mean(), abs=0.05
    )


def test_an_objective_that_needs_gradients_validates_and_predicts(cli, quick):
    dais = "--model.objective DAIS --model.objective.steps 1"
    assert cli(f"{quick} {dais} --data.test_fraction 0.25 --trainer.val_check_interval 2").status == 0
    assert steps(board("runs/probit"), "held_out/error") == [2, 4]
    assert cli("predict --ckpt_path runs/probit --data.path my.csv").out.count("\n") == 61


def test_a_users_own_model_fits_and_predicts_only_when_named(cli, quick, monkeypatch):
    Path("own_rate.py").write_text(OWN_MODEL)
    assert cli(f"{quick} --model.model own_rate.Rate --model.model.prior_sd 2").status == 0
    monkeypatch.delitem(sys.modules, "own_rate")
    predict = "predict --ckpt_path runs/probit --data.path my.csv"
    assert "add --config with the run's config.yaml" in cli(predict).err
    assert list(ivi.load("runs/probit").summary().index) == ["slope"]
    assert "own_rate" not in sys.modules
    by_config = cli(f"{predict} --config runs/probit/config.yaml")
    assert by_config.out.startswith("id,probability")
    assert cli(f"{predict} --model.model own_rate.Rate --model.model.prior_sd 2").out == by_config.out
    assert "model.prior_sd was 2.0, and is now 1.0" in cli(f"{predict} --model.model own_rate.Rate").err
    assert len(ivi.load("runs/probit", config="runs/probit/config.yaml").predict("my.csv")) == 60


def test_an_error_in_a_users_model_names_their_line(cli, quick):
    Path("own_broken.py").write_text(OWN_MODEL)
    result = cli(f"{quick} --model.model own_broken.Broken")
    assert result.status == 1
    assert "own_broken.py, line 17: NameError" in result.err
    assert "Traceback" not in result.err
    Path("own_unfinished.py").write_text("import torch\nclass Mine(\n")
    assert "own_unfinished.py, line 2: SyntaxError" in cli(f"{quick} --model.model own_unfinished.Mine").err


def test_a_disk_that_fills_under_tensorboard_gets_one_message(cli, quick, monkeypatch):
    full = mock.Mock(side_effect=OSError(28, "No space left on device"))
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_scalar", full)
    result = cli(quick)
    assert (result.status, result.err.splitlines()[-1]) == (1, "Error: No space left on device.")


def test_a_report_that_fails_costs_no_other_file(cli, quick, monkeypatch):
    monkeypatch.setattr("inclusive_vi.Posterior.report", lambda self, path: 1 / 0)
    result = cli(quick)
    assert result.status == 0
    assert "Warning: Could not make report.html: ZeroDivisionError" in result.err
    assert "Report:" not in result.out
    assert metrics("runs/probit")["updates"] == 4
    assert Path("runs/probit/summary.csv").exists()


def test_a_fit_from_python_writes_a_run_that_the_command_line_resumes(cli, no_report):
    options = {"max_steps": 3, "warm_start": False, "stop": False, "correction": "none", "seed": 5}
    table = ivi.Table("my.csv", target="cured", drop="weight")
    with pytest.warns(ivi.InclusiveVIWarning, match="NOT TRUSTED"):
        written, plain = (
            ivi.fit("ProbitRegression", table, folder=folder, **options) for folder in ("mine", None)
        )
    assert written.summary().equals(plain.summary())
    assert yaml.safe_load(Path("mine/config.yaml").read_text())["seed_everything"] == 5
    assert cli("--config mine/config.yaml --ckpt_path mine --trainer.max_steps 5").status == 0
    assert metrics("mine")["updates"] == 5


def test_a_picture_never_replaces_a_users_file(cli, no_report):
    data = Path("my.csv").rename("state.csv").read_bytes()
    fit = "--model.model LinearGaussian --data.path state.csv --data.layout Series --data.features dose"
    fit += " --data.train_rows 12 --model.warm_start false --model.correction none"
    assert "goes to state-2.png" in cli(f"{fit} --trainer.max_steps 1 --trainer.default_root_dir .").err
    assert cli("--config config.yaml --ckpt_path . --trainer.max_steps 2").status == 0
    assert Path("state.csv").read_bytes() == data
    assert {file.name for file in Path().glob("state*")} == {"state.csv", "state-2.csv", "state-2.png"}


def test_a_code_with_a_leading_zero_is_not_octal(cli, quick):
    frame = pd.read_csv("my.csv")
    frame.assign(store=["010"] * 40 + ["008"] * 20).to_csv("my.csv", index=False)
    Path("store.yaml").write_text("data: {where: {store: 010}}")
    assert "keeps 40 of the 60 rows" in cli(f"{quick} --config store.yaml").out
    assert "keeps 40 of the 60 rows" in cli(f"{quick} --data.where.store 010").out
    assert "keeps 40 of the 60 rows" in cli("--config runs/store/config.yaml").out


def test_a_group_that_the_model_ignores_is_warned_of(cli, quick):
    pd.read_csv("my.csv").assign(site=["a", "b"] * 30).to_csv("my.csv", index=False)
    assert "so 'site' has no effect" in cli(f"{quick} --data.groups site").err
