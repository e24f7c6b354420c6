"""Sweeps with an encoder whose potentials are deliberately poor, on a short series that is padded at both ends."""

import itertools

import numpy as np
import pytest
import torch

from inclusive_vi.data.convert import as_dataset
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.laplace_paths import laplace
from inclusive_vi.kernels import CSMC, smc
from inclusive_vi.objectives import MSC
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from tests.kernels import series_oracles as oracles
from tests.kernels.series_oracles import NAN, Driven, HiddenMarkov, Jumpy, Rates, Switching

CHAINS, INPUTS = 6000, np.array([0.3, 1.0, -2.0])
SERIES = {
    Driven: [1.5, NAN, 0.5],
    HiddenMarkov: [1.5, NAN, -0.5],
    Switching: [1.5, 0.2, 2.0],
    Jumpy: [0.5, 2.0, 1.5],
    Rates: [5.0, 0.0, 3.0],
}


def exact(model, random):
    """The log likelihood, and draws, (chains, latents, steps)."""
    y = np.array(SERIES[model])
    if model is Driven:
        total, mean, covariance = oracles.kalman(0.8, 1.0, y, INPUTS)
        return total, random.multivariate_normal(mean, covariance, CHAINS)[:, None]
    if model is HiddenMarkov:
        paths, means = np.array(list(itertools.product(range(3), repeat=3))), np.array([-1.5, 0.0, 2.0])
        joint = oracles.FIRST[paths[:, 0]] * oracles.MOVES[paths[:, :-1], paths[:, 1:]].prod(1)
        joint *= np.exp(-0.5 * np.nansum((y - means[paths]) ** 2, 1))
        return oracles.forward_backward(means, y)[0], random.choice(paths, (CHAINS, 1), p=joint / joint.sum())
    if model is Switching:
        total, regimes, chances, means, covariances = oracles.enumerate_regimes(1.0, y)
        at = random.choice(len(chances), CHAINS, p=chances)
        states = (
            means[at] + (np.linalg.cholesky(covariances)[at] @ random.normal(size=(CHAINS, 3, 1)))[..., 0]
        )
        return total, np.stack([states, regimes[at]], 1)
    total, draws = oracles.on_a_grid(model, y, random, CHAINS)
    return total, draws[:, None]


@torch.no_grad()
def poorly_twisted(model, strength):
    """The series of interest is the first, at steps 1 to 3. The second is longer, so that the first is frozen."""
    y = np.array([[NAN, *SERIES[model], np.inf], [1.0] * 5])
    data = {"y": y, "length": [4, 5]}
    data |= {"inputs": np.array([[NAN, *INPUTS, NAN], [1.0] * 5])} if model is Driven else {}
    rows, objective = (dataset := as_dataset(data)).train, MSC(CSMC(particles=3, chains=CHAINS))
    parts = assemble(model(), dataset, "TwistEncoder", objective, FitOptions())
    parts.family.initialise(parts.target, rows)
    for parameter in parts.family.head.parameters():
        parameter += strength * Noise("poor").normal(parameter.shape)
    return parts, rows.take()


@torch.no_grad()
def errors_after_sweeps(model):
    """Of first and second moments against other exact draws, in standard errors."""
    (parts, batch), noise, random = poorly_twisted(model, 0.25), Noise("sweeps"), np.random.default_rng(0)
    start, other = exact(model, random)[1], exact(model, random)[1]
    padded = torch.tensor(np.pad(start, ((0, 0), (0, 0), (1, 1)), "edge")).double()
    state = {"position": padded.reshape(CHAINS, 1, -1).repeat(1, 2, 1), "log_density": torch.zeros(CHAINS, 2)}
    for _ in range(3):
        shapes = parts.objective.noise_shapes(parts.target, parts.family, 2)
        state = parts(
            "forward", state, batch, {name: noise.normal(shape) for name, shape in shapes.items()}
        ).state
    moved = state["position"][:, 0].reshape(padded.shape)[..., 1:4].numpy()
    assert (moved != start).mean() > 0.25  # standing still would be invariant too

    def features(draws):
        flat = np.insert((draws - other.mean(0)).reshape(CHAINS, -1), 0, 1.0, axis=1)
        return (flat[:, 1:, None] * flat[:, None]).reshape(CHAINS, -1)

    ours, theirs = features(moved), features(other)
    return np.abs(ours.mean(0) - theirs.mean(0)) / ((ours.var(0) + theirs.var(0)) / CHAINS) ** 0.5


@pytest.mark.parametrize("model", SERIES)
def test_three_particles_and_poor_potentials_leave_the_posterior_invariant(model):
    assert errors_after_sweeps(model).max() < 4


def test_they_do_not_if_the_kept_path_is_dropped(monkeypatch):
    sweep = smc.sweep
    monkeypatch.setattr(smc, "sweep", lambda q, noise, retained: sweep(q, noise))
    assert errors_after_sweeps(Switching).max() > 8


@pytest.mark.parametrize("model", SERIES)
@torch.no_grad()
def test_the_filter_is_unbiased_for_the_likelihood_and_q_draws_from_its_density(model):
    (parts, batch), noise = poorly_twisted(model, 0.05), Noise("filter")
    q, total = parts.family(batch), exact(model, np.random.default_rng(0))[0]
    filtered = smc.sweep(q, smc.drawn_noise(q, 16, 800, noise), keep_paths=False).log_evidence
    weights = Weights(filtered[:, 0])
    assert abs(weights.log_mean - total) < 4 * weights.log_mean_error < 0.25
    # The mean of p / q over q's draws is 1 for any p that has q's support, here q at other potentials.
    points, log_q = q.draw(noise.normal((4000, 2, parts.family.noise_size)))
    weights = Weights((poorly_twisted(model, 0.0)[0].family(batch).log_prob(points) - log_q)[:, 0])
    assert abs(weights.log_mean) < 4 * weights.log_mean_error < 0.2


@pytest.mark.parametrize("model", [Driven, HiddenMarkov, Switching])
def test_the_score_of_q_leaves_the_models_parameters_alone(model):
    parts, batch = poorly_twisted(model, 0.1)
    q = parts.family(batch)
    q.log_prob(q.sample(Noise("score").normal((4, 2, parts.family.noise_size)))).sum().backward()
    assert all(parameter.grad is None for parameter in parts.target.parameters())
    assert parts.family.head.weight.grad.abs().sum() > 0


@torch.no_grad()
def test_a_series_begins_at_its_first_observation_for_twists_of_its_own_too():
    y, inputs = (
        np.array([[NAN, NAN, 1.5, NAN, 0.5], [2.0, 1.0, 9.0, 9.0, 9.0]]),
        np.arange(10.0).reshape(2, 5),
    )
    dataset = as_dataset({"y": y, "inputs": inputs, "length": [5, 2]})
    parts, batch = assemble(Driven(), dataset, "TwistedGaussian", None, FitOptions()), dataset.train.take()
    model, spans = parts.target.model, ((0, slice(2, 5)), (1, slice(0, 2)))
    twist, log_evidence = laplace(model, batch, model.offset[None])
    parts.family.start_at(model.dynamics(batch), twist.at(0))
    points, log_q = parts.family(batch).draw(Noise("draws").normal((20, 2, 5)))
    expected = torch.tensor([oracles.kalman(0.8, 1.0, y[span], inputs[span])[0] for span in spans])
    assert torch.allclose(log_evidence[0], expected)
    assert torch.allclose(parts.target.log_density(points, batch) - log_q, expected, atol=0.01)
