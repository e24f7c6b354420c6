"""The review of encoders whose errors are known, on a model whose posterior is N(0.8 x, 0.2)."""

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from scipy.stats import kstest, norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.estimators.calibration import distance_by_chance, distance_from_uniform, fractional_ranks
from inclusive_vi.families.continuous_encoders import RowGaussian
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise
from inclusive_vi.report.encoder import encoder_sections, review_tables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SD, ROWS = 0.2**0.5, {"x": 1.25**0.5 * Noise("rows").normal((64,))}
QUICK = {"objective": "ELBO", "correction": "none", "warm_start": False}
ONE_UPDATE = {"max_steps": 1, "compile": False}


class Measured(ivi.Model):
    """Nothing depends on z[1]."""

    observed = "x"

    def latents(self, schema):
        return {"z": ivi.Latent((2,), per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 1.0).log_prob(z["z"]).sum(-1)

    def log_likelihood(self, z, data):
        return Normal(z["z"][..., 0], 0.5).log_prob(data["x"])


class Simulating(Measured):
    def simulation_noise_shape(self, rows):
        return rows, 3

    def simulate(self, noise, data):
        return {"z": noise[:, :2]}, {"x": noise[:, 0] + 0.5 * noise[:, 2]}


class Known(ivi.families.GaussianEncoder):
    def __init__(self, slope: float = 0.8, shift: float = 0.0, width: float = 1.0):
        super().__init__(covariance="diagonal")
        self.slope, self.shift, self.spread = slope, shift, width

    def forward(self, batch=None):
        x = batch["x"] + 0 * self.features(batch).sum()
        mean = torch.stack([self.slope * x + self.shift * SD, 0 * x], -1)
        return RowGaussian(None, Diagonal(mean, x.new_tensor([self.spread * SD, 1.0]).log().expand_as(mean)))


def fitted(model=None, correction="auto", **errors):
    """The correction is chosen afterwards, since trying it during the fit is slow."""
    posterior = ivi.fit(model or Simulating(), ROWS, family=Known(**errors), **QUICK, **ONE_UPDATE)
    posterior.fitted.correction = correction
    return posterior.fitted


@pytest.fixture(autouse=True)
def budget(monkeypatch):
    monkeypatch.setattr(POLICY, "review_seconds", 0.7)


def test_exact_ranks_are_uniform_even_with_ties_and_seldom_fail():
    noise = Noise("ranks")
    values = (noise.uniform((8, 100, 2000)) < 0.3).double()
    ranks = fractional_ranks(values[0], values[1:], noise.uniform((100, 2000)))
    assert kstest(ranks.flatten(), "uniform").pvalue > 1e-3
    distances = distance_from_uniform(ranks)
    plain, folded = (kstest(each, "uniform").statistic for each in (ranks[:, 0], (2 * ranks[:, 0] - 1).abs()))
    assert float(distances[0]) == pytest.approx(max(plain, folded))
    assert 0.03 < (distances > distance_by_chance(100, 1, 0.1)).double().mean() < 0.12


@pytest.mark.parametrize(
    ("errors", "failing", "coverage"),
    [
        ({}, None, 0.9),
        ({"width": 0.6}, "z[0]", 2 * norm.cdf(0.6 * 1.645) - 1),
        ({"shift": 0.7}, "z[0]", norm.cdf(2.345) - norm.cdf(-0.945)),
        ({"slope": 0.0, "width": 1 / SD}, "log density", 0.9),  # the prior, whose own ranks are uniform
    ],
)
def test_a_wrong_encoder_fails_and_its_correction_passes(errors, failing, coverage):
    fit = fitted(correction="auto" if failing else "none", **errors)
    own = fit.review.calibrations["none"]
    assert failing in own.failed if failing else not own.failed
    assert own.coverage(0.9) == pytest.approx((coverage + 0.9) / 2, abs=0.06)  # z[1] is exact
    assert fit.review.explained == pytest.approx({"z[0]": 0.8 * ("slope" not in errors), "z[1]": 0}, abs=0.15)
    if failing:
        corrected = fit.review.calibrations["auto"]
        assert not corrected.failed and corrected.limit < own.distances.max()  # with rows enough to fail
        tables = review_tables(fit.review)
        assert tables["calibration"]["Test"].str[:5].tolist() == ["FAILS", "passe"]
        assert tables["corrections"]["Rows"].sum() == len(fit.review.rows)
        assert "none" not in fit.review.answers.correction or "slope" in errors


def test_what_cannot_be_calibrated_is_said(monkeypatch):
    page = encoder_sections(fitted(Measured(), "none").review)
    assert "Give the model a simulate method" in page and "1 of 2 are in use" in page and "ranks" not in page
    monkeypatch.setattr(POLICY, "review_seconds", 0.0)
    review = fitted().review
    assert len(review.rows) == 4 and not review.calibrations and "cost too much" in review.omitted[-1]


@pytest.mark.parametrize("stock", [False, True])
def test_tensorboard_gets_what_the_page_shows(stock, tmp_path, monkeypatch):
    monkeypatch.setattr("inclusive_vi.Posterior.report", lambda self, path: None)
    parts = {"family": Known(width=0.6), **QUICK}
    if stock:
        module = ivi.VariationalModule(Simulating(), ROWS, **parts)
        quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
        Trainer(logger=TensorBoardLogger(tmp_path, "", ""), max_steps=1, **quiet).fit(module)
        posterior = module.posterior()
    else:
        posterior = ivi.fit(Simulating(), ROWS, folder=tmp_path, **ONE_UPDATE, **parts)
    events = EventAccumulator(str(tmp_path)).Reload()
    shown = posterior.fitted.review.calibrations["none"].coverage(0.9)
    assert events.Scalars("encoder/coverage_90_none")[0].value == pytest.approx(shown)
    assert {"pictures/ranks", "pictures/latents_in_use"} <= set(events.Tags()["images"])
    assert b"FAILS for" in events.Tensors("encoder/text_summary")[0].tensor_proto.string_val[0]
