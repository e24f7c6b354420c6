"""Whether the density rises without limit at a bound, as a Beta(0.5, 20) does at an undeclared zero.

No step of HMC is small enough for such a spike, so every chain misses the same part of it, and they all agree.
"""

import math
from collections.abc import Iterator

import torch

from inclusive_vi.checks.draws import Draws, Start
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise

_MOST_DRAWS, _STEEPEST, _HALVINGS = 512, 8, 20
# In nats. A concave log density rises by at most the first along a stride; a power of -0.3 rises by the second.
_STRIDE, _SPIKE = 2.0, 3.5


def spikes(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if draws.weights is None and (found := spike_near(problem, draws.start)):
        yield found


def spike_near(problem: Problem, start: Start | None) -> Finding | None:
    """The steepest of an earlier rung's draws climb straight towards any bound that is near."""
    if start is None or not start.bounded.any() or problem.target.space.discrete:
        return None
    draws, spread = start.pool[:: math.ceil(len(start.pool) / _MOST_DRAWS)], start.pool.std(0)
    levels, gradients = problem.with_gradient(draws)
    slopes = (gradients * spread).nan_to_num(0.0)
    steepest = slopes.norm(dim=-1).argsort(0, descending=True)[:_STEEPEST]
    inside, slopes = (part.take_along_dim(steepest[..., None], 0) for part in (draws, slopes))
    stride = _STRIDE * spread * slopes / slopes.square().sum(-1, keepdim=True)
    if not (bounded := ~problem(inside + stride).isfinite()).any():
        return None
    for _ in range(_HALVINGS):
        stride = stride / 2
        inside = torch.where(problem(inside + stride).isfinite()[..., None], inside + stride, inside)
    rises, climbers = (problem(inside) - levels.gather(0, steepest)).where(bounded, 0.0).max(0)
    if not (spiked := rises > _SPIKE).any():
        return None
    unit = worst_unit(spiked, rises)
    name = problem.coordinate(unit, int(slopes[climbers[unit], unit].abs().argmax()))
    return Finding(
        "spikes",
        f"The density rises without bound at a limit of {name} that its latent does not declare, and HMC misses "
        "part of that spike. Declare the limit, with ivi.Latent(support=...).",
        spiked,
        "fault",
    )
