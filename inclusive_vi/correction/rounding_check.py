"""Whether the density is only rounding noise where the posterior has mass.

The model is run again with each arithmetic result off by a unit or two in its last place. Unlike differences
between nearby points, that tells noise from a density that truly has steps.
"""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.modelling.overrides.operations import for_all_draws
from inclusive_vi.modelling.row_samples import first_rows
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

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


def rounding_noise(density: FullDensity, points: Tensor, noise: Noise) -> Tensor:
    """By how many nats rounding can move the log density at each point, on the first rows."""
    target = density.target
    batch = first_rows(density.rows, target.separable)
    sizes = []
    for piece in points.split(max(1, _NUMBERS_AT_ONCE // max(target.widest, target.space.size))):
        with torch.no_grad():
            plain = target.log_density(piece, batch)
        changes = []
        for _ in range(_REPEATS):
            with torch.set_grad_enabled(target.differentiable or not target.batcher.looped), _Jitter(noise):
                moved = target.log_density(piece.detach().requires_grad_(torch.is_grad_enabled()), batch)
            changes.append(moved.detach() - plain)
        size = reduce(torch.hypot, changes) / _REPEATS**0.5  # squares could overflow
        sizes.append(size.nan_to_num(math.inf, math.inf))
    return torch.cat(sizes)


def rounding_problems(density: FullDensity, draws: Tensor, noise: Noise) -> list[str]:
    """`draws` are (draws, size). Noise shows first at their extremes, so most fits try only those."""
    space, offsets = density.target.space, (draws - draws.mean(0)) / draws.std(0)
    axes = offsets.nan_to_num(0.0).abs().amax(0).argsort(descending=True)[: _FIRST_DRAWS // 2]
    extremes = torch.cat([draws[:, axes].argmin(0), draws[:, axes].argmax(0)])
    if not (rounding_noise(density, draws[extremes], noise) > _SUSPECT).any():
        return []
    draws = draws[noise.permutation(len(draws))[:_MOST_DRAWS]]
    noisy = rounding_noise(density, draws, noise) > _NOISY
    share = float(noisy.double().mean())
    if share < _MOST_NOISY_SHARE and not _shift(space.flatten(draws), 1 + _UNSEEN * noisy) > _LARGEST_SHIFT:
        return []
    for name, transform in space.transforms.items():
        if (
            transform is not None
            and draws[noisy][:, space.slices[name]].abs().amax(1).median() > _NEAR_A_BOUND
        ):
            return [
                f"Part of the posterior of {name} lies within rounding of a bound, where the density cannot be "
                f"computed ({share:.0%} of the draws, and more that none can reach). Give it a prior with less "
                "mass there, or make its logit or log the latent and write the density in that."
            ]
    return [
        f"The log density is rounding noise at {share:.0%} of the draws. The model probably subtracts nearly equal "
        "numbers, such as two values of a cdf in its tail, or works in float32. Use the functions made for logs "
        "(torch.special.log_ndtr, log1p, expm1, logsumexp), and centre large numbers."
    ]


def _shift(values: Tensor, weights: Tensor) -> float:
    """How far these weights move a mean, in sds, or an sd, as a share."""
    standard, weights = (values - values.mean(0)) / values.std(0), weights.to(values) / weights.sum()
    mean = weights @ standard
    return float(torch.cat([mean, (weights @ (standard - mean) ** 2).sqrt() - 1]).abs().nan_to_num(0.0).max())
