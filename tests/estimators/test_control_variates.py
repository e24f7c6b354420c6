import math

import pytest
import torch
from torch.distributions import constraints

from inclusive_vi.estimators.control_variates import (
    ESTIMATORS,
    Transitions,
    accept_in_turn,
    fitted_coefficients,
)
from inclusive_vi.estimators.cross_fitting import cross_fitted_mean
from inclusive_vi.estimators.exact_controls import marginal_means, polynomial_controls
from inclusive_vi.modelling.latent import Latent, Space
from inclusive_vi.randomness import Noise


def normal_chains(loc, scale, steps=500, chains=400):
    """For a standard normal target: states, proposals, acceptance and log weights."""
    noise = Noise("chains")
    points = torch.cat([noise.normal((1, chains)), loc + scale * noise.normal((steps, chains))])
    log_weights = 0.5 * ((points - loc) / scale).square() - 0.5 * points.square()
    index, acceptance = accept_in_turn(log_weights[0], log_weights[1:], noise.uniform((steps, chains)))
    states = torch.cat([points[:1], points.gather(0, index)])
    return states[..., None], points[1:, :, None], acceptance, log_weights[1:]


def second_moment(loc, scale, **sizes):
    states, proposals, acceptance, _ = normal_chains(loc, scale, **sizes)
    return Transitions(states**2, proposals**2, acceptance, proposals**2 - (loc**2 + scale**2))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_finds_the_target_under_a_poor_proposal(name):
    estimates = ESTIMATORS[name](second_moment(0.5, 1.5, steps=2000, chains=100))
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / 10 < 0.05


def test_variances_are_ranked_as_in_the_paper():
    transitions = second_moment(0.02, 1.04)
    variance = {name: float(estimator(transitions).var()) for name, estimator in ESTIMATORS.items()}
    assert variance["plain"] > 3 * variance["coupled"] > 6 * variance["control_variate"]
    assert 0.7 * variance["plain"] < variance["rao_blackwellised"] < variance["plain"]


@pytest.mark.parametrize("name", ["coupled", "control_variate"])
def test_an_exact_proposal_leaves_no_variance(name):
    assert (ESTIMATORS[name](second_moment(0.0, 1.0, steps=50)) - 1).abs().max() < 1e-12


def test_fitted_coefficients_beat_ones_where_the_proposal_is_wide():
    transitions = second_moment(0.0, 1.6)
    first, second = fitted_coefficients(transitions)
    assert first.mean() > 1 > second.mean() > 0
    fitted, unit = (
        ESTIMATORS[name](transitions).var() for name in ("control_variate_fitted", "control_variate")
    )
    assert fitted < 0.25 * unit


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("loc", "scale", "least_gain"), [(0.05, 1.05, 20), (0.5, 2.5, 0.9)])
def test_cross_fitted_intervals_cover_and_lose_nothing(loc, scale, least_gain, weighted):
    repeats = 300
    states, proposals, acceptance, log_weights = normal_chains(loc, scale, steps=100, chains=64 * repeats)
    results = []
    for part in torch.arange(64 * repeats).view(repeats, 64):
        transitions = Transitions(
            states[:, part], proposals[:, part], acceptance[:, part], proposals[:, part] - loc
        )
        mean, error = cross_fitted_mean(transitions, log_weights[:, part] if weighted else None)
        results.append([float(mean), float(error), float(transitions.states[1:].mean())])
    mean, error, plain = torch.tensor(results).mT
    assert 0.91 < (mean.abs() < 1.96 * error).double().mean() < 0.99
    assert plain.square().mean() > least_gain * mean.square().mean()


def test_a_control_with_the_wrong_expectation_is_dropped():
    transitions = second_moment(0.0, 1.05, chains=64)
    mean, error = cross_fitted_mean(transitions._replace(controls=transitions.controls + 0.2))
    assert abs(mean - 1) < 4 * error < 0.05


@pytest.mark.parametrize("size", [3, 18, 60, 200, 600])
def test_polynomials_follow_the_function_but_not_noise(size):
    noise = Noise("polynomials")
    white = noise.normal((100, 64, size))
    values = torch.stack([3 + white[..., -1], noise.normal((100, 64))], -1)
    controls = polynomial_controls(values, white, normal=True, independent=True)
    assert (controls[..., 0] - white[..., -1]).abs().max() < 1e-6
    # Fitted on the draws they are used on, 200 features would have a correlation of 0.25.
    assert torch.stack([controls[..., 1].flatten(), values[..., 1].flatten()]).corrcoef()[0, 1].abs() < 0.07


def test_marginal_means_are_exact_or_unknown():
    supports = {"real": constraints.real, "positive": constraints.positive, "unit": constraints.unit_interval}
    latents = {name: Latent(support=support) for name, support in supports.items()}
    space = Space(latents | {"wide": latents["positive"], "simplex": Latent((2,), constraints.simplex)})
    mean, spread = torch.tensor([[2.0, 1, 0, 0, 0], [3, 2, 3, 11, 1]], dtype=torch.float64)
    found = marginal_means(space, mean, spread)
    assert found[:3].tolist() == pytest.approx([2, math.exp(3), 0.5], rel=1e-9)
    assert found[3:].isnan().all() and len(found) == 6
