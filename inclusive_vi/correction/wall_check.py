"""Whether the density rises without bound at a wall, as a Beta(0.5, 20) does at an undeclared zero.

No step of HMC is small enough for such a spike, so every chain misses the same part of it, and they all agree.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.modelling.target import FullDensity

_MOST_DRAWS, _STEEPEST, _HALVINGS = 512, 8, 20
# In nats. A concave log density rises by at most the first along a stride; a power of -0.3 rises by the second.
_STRIDE, _SPIKE = 2.0, 3.5


def spike_problems(density: FullDensity, draws: Tensor) -> list[str]:
    """`draws` are (draws, size). The steepest of them climb straight towards any wall that is near."""
    draws, spread = draws[:: math.ceil(len(draws) / _MOST_DRAWS)], draws.std(0)
    levels, gradients = density.with_gradient(draws)
    slopes = (gradients * spread).nan_to_num(0.0)
    steepest = slopes.norm(dim=1).argsort(descending=True)[:_STEEPEST]
    inside, slopes = draws[steepest], slopes[steepest]
    stride = _STRIDE * spread * slopes / slopes.square().sum(1, keepdim=True)
    walled = ~density(inside + stride).isfinite()
    if not walled.any():
        return []
    for _ in range(_HALVINGS):
        stride = stride / 2
        inside = torch.where(density(inside + stride).isfinite()[:, None], inside + stride, inside)
    rises = (density(inside) - levels[steepest]).where(walled, 0.0)
    if not rises.max() > _SPIKE:
        return []
    coordinate = int(slopes[rises.argmax()].abs().argmax())
    slices = density.target.space.slices
    name = next(name for name, part in slices.items() if part.start <= coordinate < part.stop)
    return [
        f"The density rises without bound at a limit of {name} that its latent does not declare, and HMC misses "
        "part of that spike. Declare the limit, with ivi.Latent(support=...)."
    ]
