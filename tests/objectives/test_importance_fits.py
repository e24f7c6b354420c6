"""Whole fits by the objectives that weigh fresh draws."""

import math
import warnings

import pytest
import torch
from torch.distributions import MultivariateNormal

import inclusive_vi as ivi
from inclusive_vi.kernels import CIS
from inclusive_vi.models import Gaussian, LinearRegression, ProbitRegression, SkewNormal
from inclusive_vi.objectives import CHIVI, IWAE, MSC, RWS, SNIS, SNISWithHMC
from inclusive_vi.randomness import Noise

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
OPTIONS = {"compile": False, "correction": "none"}


def fitted_sd(objective, **options):
    posterior = ivi.fit(SkewNormal(), objective=objective, **OPTIONS, **options)
    return posterior.fitted.approximation.family().gaussian_marginals()[1].item()


def test_two_draws_make_snis_too_narrow_and_not_msc():
    """The skew normal's sd is 1.2456. Sixty-four chains of two candidates stand in for a long run of one."""
    assert fitted_sd(SNIS(draws=2), max_steps=800, patience=200) < 1.15
    assert fitted_sd(MSC(CIS(proposals=1, chains=64))) == pytest.approx(1.2456, abs=0.04)


def test_chivi_is_wider_than_the_skew_normal():
    assert 1.28 < fitted_sd(CHIVI(draws=256)) < 1.45  # the optimum is 1.41


def test_the_sandwich_holds_a_conjugate_evidence_and_narrows_with_the_order():
    source = Noise("regression")
    x = source.normal((40, 3)) + 0.5 * source.normal((40, 1))  # correlated, so a mean-field q leaves a gap
    y = x.sum(1) + source.normal((40,))
    exact = float(MultivariateNormal(torch.zeros_like(y), x @ x.mT + torch.eye(40)).log_prob(y))
    gaps = []
    for order in (4.0, 2.0, 1.5, 1.1):
        model = LinearRegression(prior_scale=1.0, intercept=False, noise_scale=1.0)
        found = ivi.fit(
            model, (x, y), family="MeanFieldGaussian", objective=CHIVI(order=order), **OPTIONS
        ).evidence()
        assert found.lower <= exact <= found.upper + 3 * found.upper_error
        assert found.estimate == pytest.approx(exact, abs=4 * found.standard_error)
        gaps.append(found.upper - found.lower)
    assert gaps == sorted(gaps, reverse=True)


def test_the_sandwich_on_pima_is_narrow(data_folder):
    table = ivi.Table(data_folder / "pima.csv", target="diabetes")
    found = ivi.fit(ProbitRegression(), table, objective="CHIVI", compile=False).evidence()
    # The reference is rounded to two places, which is as coarse as the sandwich is wide.
    assert found.lower <= -389.045
    assert found.upper >= -389.055
    assert found.upper - found.lower < 0.3


@pytest.mark.parametrize("objective", [CHIVI, SNIS, RWS, SNISWithHMC, IWAE])
def test_a_density_that_is_nan_in_places_is_fitted(objective):
    def gamma(z):
        return 4 * z["z"].sqrt().log() - z["z"]  # of shape 3, with a NaN value and slope below zero

    posterior = ivi.fit(gamma, latents={"z": ivi.Latent()}, objective=objective, max_steps=50, **OPTIONS)
    assert posterior.fitted.record.skipped == 0
    assert posterior.evidence().estimate == pytest.approx(math.log(2), abs=0.1)


def test_a_model_without_gradients_gets_the_score_estimator():
    def outside_torch(z):
        return -0.5 * (float(z["z"].detach()) - 3) ** 2

    options = {"latents": {"z": ivi.Latent()}, "max_steps": 25, **OPTIONS}
    draws = ivi.fit(outside_torch, objective="CHIVI", **options).sample(4000, seed=0)["z"]
    assert float(draws.mean()) == pytest.approx(3, abs=0.15)
    for objective in (CHIVI(estimator="path"), IWAE(), SNISWithHMC()):
        with pytest.raises(ivi.InclusiveVIError, match="outside torch"):
            ivi.fit(outside_torch, objective=objective, **options)


@pytest.mark.parametrize(("size", "count"), [(100, 1), (1, 0)])
def test_collapsed_weights_warn_once(size, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"warm_start": False, "learning_rate": 1e-3, "max_steps": 75, **OPTIONS}
        ivi.fit(Gaussian([1.0] * size), family="MeanFieldGaussian", objective="CHIVI", **options)
    assert sum("collapsed onto one draw" in str(item.message) for item in caught) == count
