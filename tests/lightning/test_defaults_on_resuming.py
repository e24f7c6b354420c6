"""What a config leaves open resumes as it was chosen when the run began."""

import pandas as pd
import pytest
import torch

from inclusive_vi.cli import main
from inclusive_vi.storage.files import KEY, read_file


@pytest.fixture
def train(tmp_path, monkeypatch):
    def stop(run):
        raise SystemExit(0)

    torch.manual_seed(0)
    columns = {
        "county": [f"c{row % 10}" for row in range(40)],
        "floor": torch.arange(40) // 20,
        "y": torch.randn(40),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "rows.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inclusive_vi.lightning.run.Run._conclude", stop)

    def run(folder, steps, *more):
        words = (
            "--model.model Radon --data.path rows.csv --data.target y --data.groups county --model.stop false"
        )
        assert (
            main(
                [
                    *words.split(),
                    "--trainer.default_root_dir",
                    folder,
                    "--trainer.max_steps",
                    str(steps),
                    *more,
                ]
            )
            == 0
        )
        return read_file(folder)[KEY]

    return run


def test_a_fit_that_turned_conditional_resumes_exactly(train):
    whole = train("whole", 8)
    train("cut", 3)
    resumed = train("cut", 8, "--ckpt_path", "cut")
    assert resumed["family"]["class_path"].endswith("ConditionalGaussian")
    assert all(
        torch.equal(value, resumed["state"][name])
        for name, value in whole["state"].items()
        if "family" in name
    )


def test_a_fit_that_took_minibatches_by_default_keeps_them(train, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("inclusive_vi.training.assembly.LARGE_ROWS", 1)
        train("run", 2)
    resumed = train("run", 4, "--ckpt_path", "run")
    assert resumed["objective"]["class_path"].endswith("SLDAIS") and resumed["training"]["updates"] == 4
