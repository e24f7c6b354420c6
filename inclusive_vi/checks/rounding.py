"""Whether the density is only rounding noise where the posterior has mass.

The model is run again with each arithmetic result off by a unit or two in its last place. Unlike differences
between nearby points, that tells noise from a density that truly has steps.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.modelling.target import LogDensityFunction, Target
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.torch_internals.batches import for_all_draws

_ROUNDED = frozenset({
    "add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "rdiv", "pow", "sqrt", "sum", "cumsum", "cumprod",
    "matmul", "exp", "expm1", "log", "log1p", "xlogy", "lgamma", "erf", "erfc", "special_ndtr", "sigmoid", "tanh",
    "softmax", "softplus", "logsumexp", "sin", "cos", "clamp",
})  # fmt: skip
_REPEATS, _NUMBERS_AT_ONCE = 3, 2**19
_FIRST_DRAWS, _MOST_DRAWS = 32, 2048
#: In nats: what is worth a closer look, and what spoils a draw.
_SUSPECT, _NOISY = 0.01, 0.25
# Beyond the noisy draws lies mass that none could reach: some four times as much, if the tail is a power's.
_MOST_NOISY_SHARE, _UNSEEN, _LARGEST_SHIFT = 0.015, 4.0, 0.07
_NEAR_A_BOUND = 30.0


class _Jitter(TorchFunctionMode):
    def __init__(self, noise: Noise) -> None:
        super().__init__()
        self.units = (2 * noise.normal((997,))).round().tolist()
        self.count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        rounded = (name.strip("_") if name.endswith("__") else name) in _ROUNDED
        if not (rounded and isinstance(result, Tensor) and for_all_draws(result).requires_grad):
            return result
        self.count += 1
        limits = torch.finfo(result.dtype)
        moved = result * (1 + limits.eps * self.units[self.count % len(self.units)])
        if name in ("exp", "sigmoid"):  # so that the last decades before underflow show too
            return moved + limits.tiny**0.94
        return moved


def rounding_noise(target: Target, density: LogDensityFunction, points: Tensor, noise: Noise) -> Tensor:
    """By how many nats rounding can move the log density at each point. `density` runs in torch."""
    sizes = []
    for piece in points.split(max(1, _NUMBERS_AT_ONCE // max(target.widest, points[0].numel()))):
        with torch.no_grad():
            plain = density(piece)
        changes = []
        for _ in range(_REPEATS):
            with torch.set_grad_enabled(target.differentiable or not target.batcher.looped), _Jitter(noise):
                moved = density(piece.detach().requires_grad_(torch.is_grad_enabled()))
            changes.append(moved.detach() - plain)
        size = reduce(torch.hypot, changes) / _REPEATS**0.5  # squares could overflow
        sizes.append(size.nan_to_num(math.inf, math.inf))
    return torch.cat(sizes)


def rounding(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    """Noise shows first at the draws' extremes, so most fits try only those."""
    space, pool = problem.target.space, draws.corrected.pool(None, noise)
    offsets = ((pool - pool.mean(0)) / pool.std(0)).nan_to_num(0.0)
    axes = offsets.abs().amax((0, 1)).argsort(descending=True)[: _FIRST_DRAWS // 2]
    extremes = torch.cat([pool[..., axes].argmin(0), pool[..., axes].argmax(0)], -1).mT[..., None]
    if not (
        rounding_noise(problem.target, problem.in_torch, pool.take_along_dim(extremes, 0), noise) > _SUSPECT
    ).any():
        return
    pool = pool[noise.permutation(len(pool))[: max(256, _MOST_DRAWS // problem.units)]]
    noisy = rounding_noise(problem.target, problem.in_torch, pool, noise) > _NOISY
    shares = noisy.double().mean(0)
    spoiled = (shares >= _MOST_NOISY_SHARE) | (
        _shift(space.flatten(pool), 1 + _UNSEEN * noisy) > _LARGEST_SHIFT
    )
    if not spoiled.any():
        return
    unit = worst_unit(spoiled, shares)
    text = (
        f"The log density is rounding noise at {shares[unit]:.0%} of the draws. The model probably subtracts nearly "
        "equal numbers, such as two values of a cdf in its tail, or works in float32. Use the functions made for "
        "logs (torch.special.log_ndtr, log1p, expm1, logsumexp), and centre large numbers."
    )
    for name in (name for name, transform in space.transforms.items() if transform is not None):
        if pool[noisy[:, unit], unit][:, space.slices[name]].abs().amax(1).median() > _NEAR_A_BOUND:
            text = (
                f"Part of the posterior of {name} lies within rounding of a bound, where the density cannot be "
                f"computed ({shares[unit]:.0%} of the draws, and more that none can reach). Give it a prior with "
                "less mass there, or make its logit or log the latent and write the density in that."
            )
    yield Finding("rounding", text, spoiled, "fault")


def _shift(values: Tensor, weights: Tensor) -> Tensor:
    """How far these weights move a mean, in sds, or an sd, as a share."""
    standard, weights = (
        (values - values.mean(0)) / values.std(0),
        (weights / weights.sum(0)).to(values)[..., None],
    )
    mean = (weights * standard).sum(0)
    sd = (weights * (standard - mean) ** 2).sum(0).sqrt()
    return torch.cat([mean, sd - 1], -1).abs().nan_to_num(0.0).amax(-1)
