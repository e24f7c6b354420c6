"""Funnels and hierarchies, written as they are stated, against closed forms, quadrature and long runs of NUTS."""

import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions import HalfNormal, Normal, constraints

import inclusive_vi as ivi
from benchmarks.tools.practice_posteriors import RIGHT, load_practice
from inclusive_vi.families import ConditionalGaussian
from inclusive_vi.randomness import Noise

ONE, POSITIVE = ivi.Latent(), ivi.Latent(support=constraints.positive)
ERRORS = torch.linspace(0.5, 3, 12).double()
OBSERVED = 2 + ERRORS * Noise("groups").normal((12,))
LATENTS = {"mu": ONE, "tau": POSITIVE, "theta": ivi.Latent(12)}


def groups(z):
    """Twelve measurements that hardly differ, so that most of the mass is in the neck."""
    above = Normal(0, 10).log_prob(z["mu"]) + HalfNormal(2.0).log_prob(z["tau"])
    return (
        above
        + (
            Normal(z["mu"], z["tau"]).log_prob(z["theta"]) + Normal(z["theta"], ERRORS).log_prob(OBSERVED)
        ).sum()
    )


@pytest.fixture(scope="module")
def posterior():
    return ivi.fit(groups, latents=LATENTS)


def test_a_centred_hierarchy_meets_quadrature(posterior):
    mu, log_tau = np.meshgrid(np.linspace(-4, 8, 300), np.linspace(-14, 2.5, 500), sparse=True)
    variances = np.exp(2 * log_tau)[..., None] + ERRORS.numpy() ** 2
    log_p = -0.5 * (np.log(2 * np.pi * variances) + (OBSERVED.numpy() - mu[..., None]) ** 2 / variances).sum(
        -1
    )
    log_p += -(mu**2) / 200 - np.exp(2 * log_tau) / 8 + log_tau - np.log(20 * np.pi)
    weights, draws = special.softmax(log_p), posterior.sample(5000)
    for grid, values in ((mu, draws["mu"]), (log_tau, draws["tau"].log())):
        mean = (weights * grid).sum()
        sd = (weights * (grid - mean) ** 2).sum() ** 0.5
        assert abs(values.mean() - mean) < 0.1 * sd and values.std() == pytest.approx(sd, rel=0.1)
    assert posterior.diagnostics().trusted
    evidence, exact = posterior.evidence(), special.logsumexp(log_p) + np.log(12 / 299 * 16.5 / 499)
    assert abs(evidence.estimate - exact) < 4 * evidence.standard_error < 0.2


def test_the_default_family_itself_follows_the_funnel(posterior):
    assert isinstance(posterior.fitted.approximation.family, ConditionalGaussian)
    own = posterior.sample(4000, correct=False)
    neck = own["tau"] < 0.05
    standardised = (own["theta"] - own["mu"][:, None]) / own["tau"][:, None]
    assert neck.sum() > 100 and standardised[neck].std() == pytest.approx(1, abs=0.15)


def test_it_is_saved_and_started_from(posterior, tmp_path):
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt")
    assert torch.equal(*(fit.sample(5, correct=False, seed=1)["theta"] for fit in (posterior, loaded)))
    with pytest.warns(ivi.InclusiveVIWarning):
        again = ivi.fit(groups, latents=LATENTS, start_from=loaded, max_steps=0, correction="none")
    assert torch.equal(*(fit.sample(5, correct=False, seed=1)["theta"] for fit in (posterior, again)))


def test_score_climbing_alone_learns_a_funnel():
    def funnel(z):
        return Normal(0, 1).log_prob(z["v"]) + Normal(0, (z["v"] / 2).exp()).log_prob(z["x"]).sum()

    options = {
        "warm_start": False,
        "max_steps": 150,
        "stop": False,
        "learning_rate": 0.03,
        "patience": 50,
        "correction": "imh",
    }
    fit = ivi.fit(funnel, latents={"v": ONE, "x": ivi.Latent(6)}, family="ConditionalGaussian", **options)
    own = fit.sample(4000, correct=False)
    slope = np.polyfit(own["v"], own["x"].abs().log().mean(1), 1)[0]
    assert slope == pytest.approx(0.5, abs=0.1)


def test_neals_funnel():
    def funnel(z):
        return Normal(0, 3).log_prob(z["v"]) + Normal(0, (z["v"] / 2).exp()).log_prob(z["x"]).sum()

    fit = ivi.fit(funnel, latents={"v": ONE, "x": ivi.Latent(9)})
    summary, draws = fit.summary(), fit.sample(4000)
    assert fit.diagnostics().trusted and summary["heavy_tails"].tolist() == [0] + [1] * 9
    assert abs(summary.loc["v", "mean"]) < 0.3 and summary.loc["v", "sd"] == pytest.approx(3, rel=0.1)
    assert (draws["x"] / (draws["v"][:, None] / 2).exp()).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["seeds", "falcons", "lynx"])
def test_practice_posterior(name, posteriors_folder):
    problem = load_practice(name)
    fit = ivi.fit(problem.log_density, latents=problem.latents)
    assert fit.diagnostics().trusted and problem.error(fit.sample(4000)) < RIGHT
