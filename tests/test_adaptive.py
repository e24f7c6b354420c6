import numpy as np
import pytest
import torch
from torch.distributions import Exponential, Gamma, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.adaptive_sampling import adaptive_imh
from inclusive_vi.estimators.control_variates import ESTIMATORS

LATENTS = {"rate": ivi.Latent(support=constraints.positive), "x": ivi.Latent((2,))}
COVARIANCE = [[4.0, 1.2], [1.2, 1.0]]


def log_density(z):
    return Gamma(50.0, 0.01).log_prob(z["rate"]) - 0.5 * ((z["x"] - 3) / 1e-3).square().sum()


@pytest.fixture(scope="module")
def run():
    return adaptive_imh(log_density, latents=LATENTS, batches=10)


@pytest.mark.parametrize("estimator", ["auto", *ESTIMATORS])
def test_estimates_match_the_closed_form(run, estimator):
    summary = run.summary(estimator=estimator)
    assert (np.abs(summary["mean"] - [5000, 3, 3]) < 4.5 * summary["mcse"]).all()
    value, error = run.expect(lambda z: z["rate"] ** 2, estimator=estimator)
    assert abs(value - 50 * 51 * 1e4) < 4.5 * error


def test_control_variates_pay(run):
    plain = run.summary(estimator="plain")["mcse"]
    for estimator in ("auto", "control_variate"):
        assert (run.summary(estimator=estimator)["mcse"] < plain / 4).all()
    assert run.diagnostics().trusted and run.draws["x"].shape == (500, 32, 2)


@pytest.mark.parametrize(("gradient", "least"), [("stl", 0.995), ("dsvi", 0.95)])
def test_both_gradients_learn_a_gaussian_from_cold(gradient, least):
    model = ivi.models.Gaussian([1.0, -2.0], COVARIANCE)
    run = adaptive_imh(model, gradient=gradient, chains=8, burn_in=400, learning_rate=0.1, warm_start=False)
    assert run.diagnostics().acceptance > least


def test_draws_are_right_while_the_proposal_moves_fast():
    """A state's weight left over from the last proposal, or the wrong batch's E_q, would show here."""
    options = {"chains": 512, "batch_size": 2, "batches": 100, "burn_in": 0, "learning_rate": 0.15}
    run = adaptive_imh(ivi.models.Gaussian([0.5], [[0.1]]), warm_start=False, **options)
    draws = run.draws["z"][..., 0]
    for moment, exact in ((draws, 0.5), ((draws - 0.5).square(), 0.1)):
        assert abs(moment.mean() - exact) < 4 * moment.mean(0).std() / 512**0.5
    summary = run.summary(estimator="control_variate")
    assert abs(summary["mean"].item() - 0.5) < 4 * summary["mcse"].item() < 0.01


def test_heavy_tails_are_not_trusted():
    with pytest.warns(ivi.InclusiveVIWarning, match="NOT TRUSTED"):
        run = adaptive_imh(lambda z: -z["x"].square().log1p(), latents={"x": ivi.Latent()}, batches=5)
    assert not run.diagnostics().trusted


def test_a_seed_fixes_the_run():
    options = {"burn_in": 0, "batches": 4, "warm_start": False}
    first, again, other = (adaptive_imh("Gaussian", seed=seed, **options).draws["z"] for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": "slt"}, "Did you mean 'stl'"),
        ({"chains": 1}, "chains must be"),
        ({"batches": 1, "batch_size": 2}, "at least 20"),
        ({"learning_rate": 0.0}, "learning_rate"),
        ({"latents": {"x": ivi.Latent((301,))}}, "limited to 200"),
        ({"latents": {"x": ivi.Latent(per_row=True)}}, "all rows share"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        adaptive_imh(log_density, **{"latents": LATENTS} | options)


def test_an_unknown_estimator_is_refused(run):
    with pytest.raises(ivi.InclusiveVIError, match="Did you mean 'control_variate'"):
        run.summary(estimator="control_variates")


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_forgotten_support_is_a_wall():
    def density(z):  # a half normal, which torch without validation would make a whole one
        return Exponential(1.0).log_prob(z["a"]) + Normal(z["a"], 1.0).log_prob(torch.tensor(1.0))

    walled = adaptive_imh(density, latents={"a": ivi.Latent()})
    assert walled.summary().loc["a", "mean"] == pytest.approx((2 / torch.pi) ** 0.5, abs=0.06)
    positive = adaptive_imh(density, latents={"a": ivi.Latent(support=constraints.positive)}, batches=2)
    assert "outside the support" not in str(positive.diagnostics())
