import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi import models, objectives
from inclusive_vi.component import public_classes
from tests.lightning import processes
from tests.training.cases import CASES, data, differences, engine_for, outcome, train

ROOT = Path(__file__).parents[2]


def test_the_cases_cover_every_objective():
    exported = public_classes("objectives").values()
    everything = {cls for cls in exported if issubclass(cls, objectives.Objective)} - {objectives.Objective}
    assert {type(case()[3]) for case in CASES.values()} == everything


def test_twenty_updates_equal_seven_and_thirteen_in_a_fresh_process(tmp_path):
    processes.first_stage(1, tmp_path)
    halfway = {name: outcome(tmp_path / name / "cut") for name in CASES}
    command = [sys.executable, "-m", "tests.lightning.processes", "second", "1", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=600)
    for name in CASES:
        whole = outcome(tmp_path / name / "whole")
        assert (halfway[name]["global_step"], whole["global_step"]) == (7, 20)
        assert whole["record"]["training"]["skipped"] == 0, name
        assert "contents.engine.carry.parameters" in differences(halfway[name], whole), name
        assert differences(outcome(tmp_path / name / "cut"), whole) == [], name
    assert halfway["MSC giving way to HMC"]["record"]["state"]["objective._extra_state"]["fell_back"]


def test_the_trainer_and_the_plain_loop_agree(tmp_path):
    plain = engine_for(CASES["MSC per row"](), max_steps=25)
    plain.start()
    plain.advance(25)
    trained = train(CASES["MSC per row"](), tmp_path, 25, log_every_n_steps=3)
    assert differences(plain.state_dict(), trained.state_dict()) == []
    assert plain.record.history == trained.record.history


class Mean(ivi.Model):
    prior_sd = 1.0

    def latents(self, schema):
        return {"mu": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, self.prior_sd).log_prob(z["mu"])

    def predictive(self, z, data):
        return Normal(z["mu"], 1.0)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(CASES["CHIVI"](), folder, 2)
    return folder / "checkpoints" / "last.ckpt"


@pytest.mark.parametrize(
    ("position", "change", "message"),
    [
        (0, models.ProbitRegression(), "model was LogisticRegression, and is now ProbitRegression"),
        (0, models.LogisticRegression(prior_scale=2.0), "model.prior_scale was 1.0, and is now 2.0"),
        (1, data(22), "there were 23 training rows, and now there are 22"),
        (1, data() | {"y": 1 - data()["y"]}, r"'y' \(the target\) has other values"),
        (2, "MeanFieldGaussian", "family was FullRankGaussian, and is now MeanFieldGaussian"),
        (3, objectives.CHIVI(draws=8), "objective.draws was 16, and is now 8"),
        (4, {"seed": 4}, "seed was 3, and is now 4"),
        (4, {"optimizer": partial(torch.optim.SGD, lr=0.1)}, "optimizer was not set, and is now 'SGD'"),
    ],
)
def test_resuming_anything_else_is_refused_by_name(checkpoint, tmp_path, position, change, message):
    case = list(CASES["CHIVI"]())
    case[position] = change
    with pytest.raises(ivi.InclusiveVIError, match=message):
        train(case, tmp_path, 4, checkpoint)
    assert not list(tmp_path.iterdir())


def test_resuming_a_model_whose_code_changed_is_refused(tmp_path, monkeypatch):
    train((Mean(), data(), None, None, {}), tmp_path, 2)
    last = tmp_path / "checkpoints" / "last.ckpt"
    assert train((Mean(), data(), None, None, {}), tmp_path, 3, last).updates == 3
    monkeypatch.setattr(Mean, "prior_sd", 2.0)
    with pytest.raises(ivi.InclusiveVIError, match="log prior gives other values"):
        train((Mean(), data(), None, None, {}), tmp_path, 4, last)


def test_a_new_learning_rate_applies_at_once(checkpoint, tmp_path):
    case = (*CASES["CHIVI"]()[:4], {"learning_rate": 0.5})
    assert float(train(case, tmp_path, 3, checkpoint).carry["rate"]) == 0.5
