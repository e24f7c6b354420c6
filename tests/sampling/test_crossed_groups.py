"""Crossed groups of few levels, written non-centred, against the exact answer of a normal mixed model."""

import pytest
import torch
from torch.distributions import HalfNormal, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.coupled_fit import fit_coupled
from inclusive_vi.transport.fisher_fit import States
from inclusive_vi.transport.map_choice import ConditionalMaps

LEVELS, ERROR = {"a": 4, "b": 5}, 0.02
CELLS = torch.cartesian_prod(*map(torch.arange, LEVELS.values()))
COMMON = torch.stack([torch.ones(20, dtype=torch.float64), Noise("x").normal((20,))], 1)
DESIGN = torch.cat([COMMON, *(torch.nn.functional.one_hot(column) for column in CELLS.T)], 1)
Y = DESIGN @ (0.5 * Noise("effects").normal((11,))) + ERROR * Noise("errors").normal((20,))
LATENTS = {"sd": ivi.Latent(2, constraints.positive), "beta": ivi.Latent(2)}
LATENTS |= {name: ivi.Latent(count) for name, count in LEVELS.items()}


def log_density(z):
    mean = COMMON @ z["beta"] + z["sd"][0] * z["a"][CELLS[:, 0]] + z["sd"][1] * z["b"][CELLS[:, 1]]
    priors = [HalfNormal(1.0).log_prob(z["sd"]), Normal(0.0, 5.0).log_prob(z["beta"])]
    priors += [Normal(0.0, 1.0).log_prob(z[name]) for name in LEVELS]
    return torch.cat([*priors, Normal(mean, ERROR).log_prob(Y)]).sum()


def given(log_sds):
    """The effects' exact means and covariances, and the log posterior of the log sds but for a constant."""
    scales = torch.cat(
        [torch.zeros_like(log_sds), log_sds.repeat_interleave(torch.tensor([4, 5]), 1)], 1
    ).exp()
    design = DESIGN * scales[:, None] / ERROR
    covariance = (design.mT @ design + torch.tensor([0.04] * 2 + [1.0] * 9).double().diag()).inverse()
    pull = design.mT @ Y / ERROR
    mean = (covariance @ pull[..., None])[..., 0]
    prior = (log_sds - 0.5 * log_sds.exp().square()).sum(1)
    return mean, covariance, prior + 0.5 * ((pull * mean).sum(1) + covariance.logdet())


@pytest.fixture(scope="module")
def fitted():
    """The posterior, and the costs of the maps that its chains took."""
    costs, better = [], ConditionalMaps.better

    def noting(*arguments):
        found = better(*arguments)
        costs.extend([found.cost] if found else [])
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ConditionalMaps, "better", noting)
        posterior = ivi.fit(log_density, latents=LATENTS)
        posterior.diagnostics()
    return posterior, costs


def test_the_default_fit_couples_the_effects_and_meets_quadrature(fitted):
    posterior, costs = fitted
    axis = torch.linspace(-4, 2, 80, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    mean, covariance, levels = given(grid)
    values, weights = torch.cat([grid.exp(), mean], 1), levels.softmax(0)
    variances = torch.cat([0 * grid, covariance.diagonal(0, 1, 2)], 1)
    centre = weights @ values
    sd = (weights @ (variances + (values - centre).square())).sqrt()
    found = torch.tensor(posterior.summary()[["mean", "sd"]].to_numpy())
    assert max(costs) > 1 and posterior.diagnostics().trusted
    assert ((found[:, 0] - centre) / sd).abs().max() < 0.1
    assert (found[:, 1] / sd - 1).abs().max() < 0.1


def test_the_map_is_the_exact_conditional_and_its_own_inverse(fitted):
    fit, noise = fitted[0].fitted, Noise("states")
    density = FullDensity(fit.target, fit.dataset.train)
    log_sds = 0.5 * noise.normal((300, 2)) - 0.5
    mean, covariance, _ = given(log_sds)
    effects = mean + (torch.linalg.cholesky(covariance) @ noise.normal((300, 11, 1)))[..., 0]
    points = torch.cat([log_sds, effects], 1)
    states = States(points, density.with_gradient(points)[1])
    coupled = fit_coupled(density, *states, [0, 1])
    white = states.before(coupled)
    assert (white.points + white.gradients)[:, 2:].square().mean().sqrt() < 0.05
    image, log_determinant = coupled.push(white.points.view(3, 100, 13))
    torch.testing.assert_close(image.flatten(0, 1), points)
    jacobian = torch.autograd.functional.jacobian(lambda point: coupled.push(point)[0], white.points[0])
    torch.testing.assert_close(log_determinant[0, 0], jacobian.logdet())
