"""`ivi.fit(trainer=...)` and `device=`, where the CPU is the only device."""

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import inclusive_vi as ivi
from inclusive_vi.devices import choose_device
from inclusive_vi.lightning.trainer import RunTrainer, TrainerSettings
from tests.training.cases import data

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(**arguments):
    quick = {"warm_start": False, "stop": False, "correction": "none", "compile": False}
    objective = ivi.objectives.ELBO(draws=2, batch_size=8)
    return ivi.fit("LogisticRegression", data(), objective=objective, **quick | arguments)


def test_a_limit_in_epochs_gives_the_same_fit_and_no_file(tmp_path):
    assert fit(trainer={"max_epochs": 2}).summary().equals(fit(max_steps=6).summary())
    assert not list(tmp_path.iterdir())


def test_a_callback_stops_the_fit_and_a_logger_sees_it(tmp_path):
    never_better = EarlyStopping("train/learning_rate", patience=2, min_delta=10)
    trainer = {"callbacks": [never_better], "logger": CSVLogger("logs"), "val_check_interval": 2}
    assert fit(max_steps=100, trainer=trainer).metrics()["updates"] == 6
    logged = pd.read_csv(tmp_path / "logs/lightning_logs/version_0/metrics.csv")
    assert logged.dropna(subset="evidence/elbo")["step"].tolist() == [2, 4, 6]
    assert logged["final/elbo"].count() == 1


@pytest.mark.parametrize("callback", [EarlyStopping, ModelCheckpoint])
def test_a_missing_scalar_gets_one_line_with_those_that_exist(callback):
    with pytest.raises(ivi.InclusiveVIError) as refusal:
        fit(max_steps=20, trainer={"callbacks": callback(monitor="val_loss"), "val_check_interval": 1})
    (line,) = str(refusal.value).splitlines()
    assert all(word in line for word in (callback.__name__, "'val_loss'", "evidence/elbo", "train/elbo"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trainer": {"max_epoch": 2}}, "Did you mean 'max_epochs'"),
        ({"trainer": object()}, "dict of settings"),
        ({"trainer": {"callbacks": [EarlyStopping]}}, "instances of Lightning's Callback"),
        ({"trainer": {"logger": True}}, "folder="),
        ({"trainer": {"max_steps": 3}, "max_steps": 4}, "Give one"),
        ({"trainer": {"accelerator": "mps"}}, "MPS has no float64"),
        ({"device": "mps", "dtype": "float32"}, "MPS has no float64"),
        ({"device": "graphics"}, "Unknown device"),
        ({"device": "cuda:99"}, "'cuda:99' cannot be used"),
    ],
)
def test_what_cannot_be_used_is_refused(arguments, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        fit(**arguments)


def test_on_a_mac_auto_is_the_cpu_and_gpu_gets_a_message(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    assert choose_device("auto").type == "cpu"
    assert RunTrainer(TrainerSettings(accelerator="auto"), tmp_path).strategy.root_device.type == "cpu"
    with pytest.raises(ivi.InclusiveVIError, match="MPS has no float64"):
        RunTrainer(TrainerSettings(accelerator="gpu"), tmp_path)
