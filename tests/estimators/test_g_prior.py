import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import inclusive_vi as ivi
from inclusive_vi.estimators.g_prior_mixture import (
    ScaleMixture,
    WhitenedLikelihood,
    fit_scale_mixture,
    g_prior_evidence,
    hyper_g_prior,
    proposal_for,
)
from inclusive_vi.randomness import Noise


def regression(slope):
    noise = Noise("regression")
    x = noise.normal((30, 2)) @ torch.tensor([[1.0, 0.5], [0.0, 2.0]], dtype=torch.float64)
    return x, slope * x[:, 0] + 1.5 * noise.normal((30,))


def exact_evidence(x, y):
    """From the marginal covariance of y, which the library never forms."""
    projection = (x @ torch.linalg.pinv(x)).numpy()

    def log_term(log_g):
        covariance = 1.5**2 * np.eye(len(y)) + math.exp(log_g) * projection
        return (
            stats.multivariate_normal.logpdf(y.numpy(), cov=covariance) + log_g - 2 * np.logaddexp(0, log_g)
        )

    shift = max(map(log_term, range(12)))
    return shift + math.log(integrate.quad(lambda log_g: math.exp(log_term(log_g) - shift), -18, 16)[0])


def test_the_sampler_the_quadrature_and_a_fit_agree_with_the_oracle():
    x, y = regression(1.2)
    exact, found = exact_evidence(x, y), g_prior_evidence(x, y, noise_scale=1.5)
    assert found.quadrature == pytest.approx(exact, abs=1e-5)
    assert abs(found.estimate - exact) < 4 * found.standard_error < 0.005
    model = ivi.models.GPriorRegression(noise_scale=1.5)
    fitted = ivi.fit(model, (x, y), max_steps=100, stop=False, correction="imh", compile=False).evidence()
    assert abs(fitted.estimate - exact) < 4 * fitted.standard_error < 0.1


def test_the_chains_correct_a_coarse_proposal():
    x, y = regression(0.8)
    exact, found = exact_evidence(x, y), g_prior_evidence(x, y, noise_scale=1.5, components=2, chains=128)
    proposals_own = WhitenedLikelihood(x, y, 1.5).log_mean(proposal_for(hyper_g_prior(2, x), 2))
    assert abs(found.estimate - exact) < 4 * found.standard_error < abs(proposals_own - exact)


def test_a_strong_signal_gets_the_right_evidence():
    x, y = regression(10.0)
    found = g_prior_evidence(x, y, noise_scale=1.5, draws=100, chains=8)
    assert found.estimate == pytest.approx(exact_evidence(x, y), abs=0.01)


def test_a_peak_that_the_prior_never_reaches_is_flagged():
    x, y = regression(1000.0)
    with pytest.warns(ivi.InclusiveVIWarning, match="Use .quadrature"):
        found = g_prior_evidence(x, y, noise_scale=1.5, draws=100, chains=8)
    assert math.isfinite(found.quadrature)


def test_em_recovers_a_scale_mixture():
    weights, variances = torch.tensor([[0.7, 0.3], [0.5, 20.0]], dtype=torch.float64)
    norms = ScaleMixture(weights.log(), variances, 3).sample((4000,), Noise("em")).square().sum(-1)
    fitted = fit_scale_mixture(norms, torch.zeros_like(norms), norms.new_tensor([0.1, 100.0]), 3)
    torch.testing.assert_close(fitted.log_weights.exp(), weights, rtol=0, atol=0.035)
    torch.testing.assert_close(fitted.variances, variances, rtol=0.1, atol=0)


def test_bad_data_is_refused():
    x, y = regression(1.0)
    with pytest.raises(ivi.InclusiveVIError, match="linearly independent"):
        g_prior_evidence(x[:, [0, 0]], y, noise_scale=1.0)
    with pytest.raises(ivi.InclusiveVIError, match="must have shape"):
        g_prior_evidence(x, y[1:], noise_scale=1.0)
