"""Moves of discrete latents leave a small enumerated distribution invariant."""

import itertools

import torch
from scipy.stats import chisquare
from torch.distributions import constraints

from inclusive_vi import Latent
from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels.discrete_langevin import DiscreteLangevin
from inclusive_vi.modelling.latent import Space
from inclusive_vi.randomness import Noise

SPACE = Space(
    {
        "bits": Latent((2,), constraints.boolean),
        "count": Latent((), constraints.integer_interval(-1, 1)),
        "kind": Latent((3,), constraints.one_hot),
    }
)
POINTS = torch.tensor(
    [
        [a, b, c, *kind]
        for a, b, c, kind in itertools.product((0, 1), (0, 1), (-1, 0, 1), torch.eye(3).tolist())
    ]
).double()
COUPLING = 0.5 * Noise("coupling").normal((6, 6))


def log_density(points):
    by_index = torch.tensor([0.5, -0.5, 0.0])[points[..., 2].long()]  # a part that no gradient shows
    return (points @ COUPLING).sin().sum(-1) + by_index


def test_exact_draws_stay_exact():
    noise, kernel, chances = Noise(0), DiscreteLangevin(SPACE), log_density(POINTS).softmax(0)
    first = POINTS[torch.multinomial(chances, 8000, True, generator=noise.generator)][None]
    state, q = kernel.init(first, log_density(first)), Transported([Diagonal(POINTS[0], POINTS[0])])
    for _ in range(4):
        drawn = {name: noise.normal(shape) for name, shape in kernel.noise_shapes((8000,), 6, 4).items()}
        state, _ = kernel.step(state, log_density, q, drawn)
    assert (state["position"] != first).any(-1).double().mean() > 0.8
    assert torch.allclose(state["log_density"], log_density(state["position"]))
    counts = (state["position"][0, :, None] == POINTS).all(-1).sum(0)
    assert chisquare(counts, 8000 * chances).pvalue > 1e-4
