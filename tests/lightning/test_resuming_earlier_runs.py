"""A run goes on reading its data as the release that began it did."""

import pandas as pd
import pytest
import torch
from torch.distributions import Normal
from torch.utils.data import DataLoader

import inclusive_vi as ivi
from inclusive_vi.data.preprocessing.formula import design
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.trainer import TrainerSettings
from inclusive_vi.storage.files import KEY, read_file
from inclusive_vi.storage.matching import traced
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.request import Request
from tests.lightning.variational.tools import trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::inclusive_vi.InclusiveVIWarning")

DAYS = ["31.01.2024", "01.02.2024", "15.03.2024"]
FRAME = pd.DataFrame({"dose": ["0.50", "1.00"] * 6, "day": DAYS * 4, "y": torch.arange(12.0).sin().tolist()})
MASK = torch.arange(36).view(12, 3) % 5 > 0
MASKED = {"y": torch.arange(36.0).view(12, 3).sin(), "mask": MASK}


def formula():
    return ivi.models.Formula("y ~ C(dose) + (1 | day)")


class Treated(ivi.Model):
    def latents(self, schema):
        return {"effect": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 1.0).log_prob(z["effect"])

    def predictive(self, z, data):
        return Normal(z["effect"] * data["mask"], 1.0)


def by_engine(model, data, folder, steps, checkpoint=None):
    request = Request(model, data, None, None, FitOptions(warm_start=False, compile=False))
    settings = TrainerSettings(
        default_root_dir=str(folder), max_steps=steps, logger=False, enable_progress_bar=False
    )
    Run(request, settings, {}, checkpoint).fit()
    return folder / "checkpoints" / "last.ckpt"


def by_stock_trainer(model, data, folder, steps, checkpoint=None, loader=None):
    fitting = trainer(max_steps=steps)
    fitting.fit(ivi.VariationalModule(model, data, warm_start=False), loader, ckpt_path=checkpoint)
    fitting.save_checkpoint(folder / "last.ckpt")
    return folder / "last.ckpt"


@pytest.fixture(autouse=True)
def no_analysis(monkeypatch):
    monkeypatch.setattr(Run, "_conclude", lambda run: None)


@pytest.fixture(params=[by_engine, by_stock_trainer])
def train(request):
    return request.param


def as_earlier(monkeypatch, train, folder):
    """A checkpoint whose layout has doses by their value, and days by their spelling."""
    levels = {"dose": ["0.5", "1"], "day": sorted(DAYS)}
    with monkeypatch.context() as patch:
        patch.setattr(design, "find_levels", lambda frame, name: levels[name])
        patch.setattr(design.Design, "_fit_conventions", lambda layout, frame: None)
        return train(formula(), FRAME, folder, 1)


def test_a_table_is_read_with_the_stored_layout(train, tmp_path, monkeypatch):
    checkpoint = as_earlier(monkeypatch, train, tmp_path / "first")
    then, fresh = read_file(checkpoint)[KEY], traced(FRAME, formula())
    assert fresh.digests != then["digests"] and fresh.schema.labels["x"] != then["schema"]["labels"]["x"]
    now = read_file(train(formula(), FRAME, tmp_path / "second", 2, checkpoint))[KEY]
    assert (now["training"]["updates"], now["digests"], now["schema"]) == (2, then["digests"], then["schema"])

    for other in (FRAME.assign(y=-FRAME["y"]), ivi.Table(FRAME, missing="drop")):
        with pytest.raises(ivi.InclusiveVIError, match="Cannot resume with other data"):
            train(formula(), other, tmp_path / "third", 2, checkpoint)


def test_a_loader_of_rows_that_are_coded_anew_is_refused(tmp_path, monkeypatch):
    checkpoint, rows = as_earlier(monkeypatch, by_stock_trainer, tmp_path), traced(FRAME, formula()).train
    loader = DataLoader(ivi.data.Indexed(rows.tensors), 12)
    with pytest.raises(ivi.InclusiveVIError, match="Resume it with no loader"):
        by_stock_trainer(formula(), FRAME, tmp_path, 2, checkpoint, loader)


def test_a_mask_that_was_plain_data_stays_so(train, tmp_path):
    checkpoint = train(Treated(), MASKED | {"mask": MASK.double()}, tmp_path / "first", 1)
    contents = torch.load(checkpoint, weights_only=True)
    del contents[KEY]["schema"]["dtypes"]  # format 2 had none, so that a boolean mask was stored alike
    torch.save(contents, checkpoint)

    resumed = train(Treated(), MASKED, tmp_path / "second", 2, checkpoint)
    fit = ivi.load(resumed, model=Treated(), data=MASKED).fitted
    assert fit.record.updates == 2
    ((_, batch),) = fit._new_batches(MASKED)
    assert torch.equal(batch["y"], MASKED["y"].double())
    expected = Normal(MASK.double(), 1.0).log_prob(batch["y"]).sum(1)
    assert torch.allclose(fit.model.log_likelihood({"effect": torch.ones(()).double()}, batch), expected)
