"""Choosing a Gaussian process's length scale and amplitude by the Laplace approximation to the evidence."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

#: From the process's values to each one's log likelihood, which must be concave.
Likelihood = Callable[[Tensor], Tensor]

_NEWTON_STEPS, _HALVINGS, _SETTLED_NATS = 50, 20, 1e-4
_FARTHEST = 8  # grid points from the start, each a factor of the square root of two


def squared_exponential(first: Tensor, second: Tensor, length_scale: Tensor | float) -> Tensor:
    """The correlation between points (..., n, features) and (..., m, features): (..., n, m)."""
    first, second = first / length_scale, second / length_scale
    half_norms = 0.5 * first.square().sum(-1)[..., :, None] + 0.5 * second.square().sum(-1)[..., None, :]
    return (first @ second.mT - half_norms).clamp_max(0).exp()


def choose_scales(
    covariance: Callable[[float, float], Tensor],
    likelihood: Likelihood,
    start: tuple[float, float],
    given: tuple[float | None, float | None],
) -> tuple[float, float]:
    """(length scale, amplitude): those given, and for the rest a local search on a grid around `start`."""
    if given[0] is not None and given[1] is not None:
        return given[0], given[1]

    def scales(place: tuple[int, int]) -> tuple[float, float]:
        return given[0] or start[0] * 2 ** (place[0] / 2), given[1] or start[1] * 2 ** (place[1] / 2)

    score = functools.cache(lambda pair: laplace_evidence(covariance(*pair), likelihood))
    best = (0, 0)
    for stride in (2, 1):
        while True:
            # The diagonal too: the evidence has a ridge along which both scales grow.
            moves = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
            near = [(best[0] + stride * first, best[1] + stride * second) for first, second in moves]
            allowed = [place for place in near if max(map(abs, place)) <= _FARTHEST]
            previous, best = best, max(allowed, key=lambda place: score(scales(place)))
            if best == previous:
                break
    return scales(best)


def laplace_evidence(covariance: Tensor, likelihood: Likelihood) -> float:
    """Rasmussen and Williams (2006), Algorithm 3.1, with steps halved until they gain."""

    def height(coefficients: Tensor) -> float:
        values = covariance @ coefficients
        return float(likelihood(values).sum() - 0.5 * coefficients @ values)

    coefficients, level = covariance.new_zeros(len(covariance)), -math.inf
    for _ in range(_NEWTON_STEPS):
        values = covariance @ coefficients
        slope, curvature = _derivatives(likelihood, values)
        root = curvature.clamp_min(0).sqrt()
        system = root[:, None] * covariance * root
        system.diagonal().add_(1)
        factor = torch.linalg.cholesky(system)
        previous, level = level, height(coefficients)
        if level - previous < _SETTLED_NATS:
            break
        pull = curvature * values + slope
        step = pull - root * torch.cholesky_solve((root * (covariance @ pull))[:, None], factor)[:, 0]
        trials = (coefficients.lerp(step, 0.5**halvings) for halvings in range(_HALVINGS))
        coefficients = next((trial for trial in trials if height(trial) > level), coefficients)
    return level - float(factor.diagonal().log().sum())


@torch.enable_grad()
def _derivatives(likelihood: Likelihood, values: Tensor) -> tuple[Tensor, Tensor]:
    values = values.detach().requires_grad_()
    (slope,) = torch.autograd.grad(likelihood(values).sum(), values, create_graph=True)
    (second,) = torch.autograd.grad(slope.sum(), values)
    return slope.detach(), -second
