"""Configs that need a stock Trainer, and networks and DataModules in the working folder."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import inclusive_vi as ivi

OWN_CODE = """
import lightning, torch
from torch.utils.data import DataLoader, TensorDataset
import inclusive_vi as ivi


class Reader(torch.nn.Sequential):
    def __init__(self, width: int = 4):
        super().__init__(torch.nn.Conv1d(2, width, 2), torch.nn.BatchNorm1d(width))


class Rows(lightning.LightningDataModule):
    def __init__(self, batch_size: int = 8):
        super().__init__()
        self.batch_size = batch_size

    def prepare_data(self):
        torch.save(torch.randn(40, 3, generator=torch.Generator().manual_seed(0)), "rows.pt")

    def setup(self, stage):
        self.x = torch.load("rows.pt")

    def train_dataloader(self):
        return DataLoader(ivi.data.Indexed(TensorDataset(self.x[:32])), batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.x[32:], batch_size=8)
"""
PCA = "--model.model ProbabilisticPCA --trainer.default_root_dir run"


@pytest.fixture
def own_code(cli):
    Path("own_code.py").write_text(OWN_CODE)
    yield
    sys.modules.pop("own_code", None)


def stored(folder="run"):
    return torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=True)


def test_the_convolutional_config_trains_resumes_and_predicts(cli, no_report):
    pixels = np.random.default_rng(0).integers(0, 17, (20, 65))
    pd.DataFrame(pixels, columns=[*(f"pixel{at}" for at in range(64)), "target"]).to_csv(
        "images.csv", index=False
    )
    smaller = "--data.path images.csv --model.objective.batch_size 8"
    result = cli(
        f"--config digits_convolutional {smaller} --trainer.max_epochs 2 --trainer.default_root_dir run"
    )
    assert result.status == 0, result.err
    assert "Because of optimizer, lr_scheduler, trainer.gradient_clip_val" in result.err
    assert "ivi.VariationalModule" in result.err and "evaluation mode" not in result.err
    first = stored()
    assert first["global_step"] == 4 and first["inclusive_vi"]["schema"]["shapes"]["x"] == (1, 8, 8)
    assert first["optimizer_states"][0]["param_groups"][0]["weight_decay"] == 0.01  # AdamW's
    assert first["lr_schedulers"][0]["last_epoch"] == 2
    assert {"summary.csv", "reconstructions.png"} <= {path.name for path in Path("run").iterdir()}

    result = cli("--config run --ckpt_path run --trainer.max_epochs 3")
    assert result.status == 0, result.err
    assert stored()["global_step"] == 6 and stored()["lr_schedulers"][0]["last_epoch"] == 3
    assert not Path("run-2").exists()

    assert "never imported" in cli("predict --ckpt_path run --data.path images.csv").err
    pd.read_csv("images.csv")[:3].to_csv("new.csv", index=False)
    assert cli("predict --config run --ckpt_path run --data.path new.csv --output z.csv").status == 0
    assert len(pd.read_csv("z.csv")["z[3]_mean"].dropna()) == 3


def test_a_datamodule_is_the_data(cli, own_code, no_report):
    result = cli(f"{PCA} --data own_code.Rows --data.batch_size 16 --trainer.max_epochs 2")
    assert result.status == 0, result.err
    assert stored()["global_step"] == 4 and "On 8 held-out rows" in result.out
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert config["data"] == {"class_path": "own_code.Rows", "init_args": {"batch_size": 16}}
    # The finished checkpoint holds the corrected posterior, which needs neither the data nor the DataModule.
    loaded = ivi.VariationalModule.load_from_checkpoint("run/checkpoints/last.ckpt")
    with pytest.warns(ivi.InclusiveVIWarning, match="NOT TRUSTED"):
        assert loaded.posterior().metrics() == json.loads(Path("run/metrics.json").read_text())

    engine = cli(f"{PCA} --data.path my.csv --data.features [dose,age,weight] --ckpt_path run")
    assert engine.status == 1 and "was written under a stock Trainer" in engine.err


def test_the_engine_imports_a_nested_network_keeps_an_arrays_shape_and_warns(cli, own_code, no_report):
    np.save("rows.npy", np.random.default_rng(0).normal(size=(20, 2, 3)))
    network = (
        "--model.family GaussianEncoder --model.family.network own_code.Reader --model.family.network.width 5"
    )
    result = cli(
        f"--model.model DeepLatentGaussian --model.model.size 1 {network} --data.path rows.npy "
        "--data.row_shape auto --trainer.max_steps 2 --trainer.default_root_dir run"
    )
    assert result.status == 0, result.err
    assert "keeps BatchNorm1d in evaluation mode" in result.err and "Because of" not in result.err
    assert stored()["inclusive_vi"]["state"]["family.network.0.weight"].shape == (5, 2, 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--optimizer Adamm", "Did you mean 'Adam'?"),
        ("--lr_scheduler StepLR --lr_scheduler.steps 3", "Did you mean 'step_size'?"),
        ("--optimizer SGD --model.optimizer Adam", "Give one"),
        ("--trainer.gradient_clip_val much", "trainer.gradient_clip_val must be"),
        ("--trainer.gradient_clip_algorithm size", "The trainer's settings cannot be used"),
        ("--data nowhere.Rows", "No module 'nowhere'"),
        ("--data.row_shape [2,2]", "has 4 entries, but the table has 2 features"),
        ("--data.row_shape auto", "three axes or more"),
        (
            "--optimizer SGD --trainer.callbacks EarlyStopping --trainer.callbacks.monitor loss",
            "train/log_weight",
        ),
    ],
)
def test_mistakes_get_one_message(cli, quick, flags, message):
    result = cli(f"{quick} {flags}")
    assert result.status == 1 and message in result.err and "Traceback" not in result.err


def test_null_gives_the_run_back_to_the_engine(cli):
    stock = "--optimizer null --lr_scheduler null --trainer.gradient_clip_val null"
    printed = cli(
        f"--config digits_convolutional {stock} --trainer.check_val_every_n_epoch null --print_config"
    )
    config = yaml.safe_load(printed.out)
    assert set(config) == {"seed_everything", "model", "data", "trainer"}
    assert "gradient_clip_val" not in config["trainer"]


def test_fit_hands_the_trainers_other_arguments_to_a_stock_trainer():
    """Clipped to nothing, the gradient moves no parameter."""
    x = {"x": torch.randn(16, 3, generator=torch.Generator().manual_seed(0))}
    options = {"optimizer": torch.optim.SGD, "learning_rate": 0.1, "max_steps": 3}
    with pytest.warns(ivi.InclusiveVIWarning):
        fits = [
            ivi.fit("ProbabilisticPCA", x, trainer={"gradient_clip_val": at}, **options) for at in (1e-9, 1)
        ]
    assert fits[0].model.log_noise == -0.5 and abs(fits[1].model.log_noise + 0.5) > 0.01
