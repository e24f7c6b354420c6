"""Uphill from several starts at once.

What costs time is the number of calls to the model, hardly their width. So the starts, the Hessian's
columns and the line search's lengths each go in one batch, which no library's optimiser offers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.progress import cut_short
from inclusive_vi.randomness import Noise
from inclusive_vi.training.warm_start.curvature import reshape_factor, stretch, whiten_gradient

NEWTON_SIZE = 40  # above it a Hessian costs more than the L-BFGS steps that it saves
_LENGTHS = (1.0, 0.5, 0.2, 0.03, 2.0, 5.0, 16.0, 2e-3, 5e-5, 1e-7)
_MEMORY = 10
_NEGLIGIBLE_GAIN = 1e-3


class Waypoint(NamedTuple):
    """Where the starts that are still climbing stand. `arrived` marks those seen for the last time."""

    starts: Tensor
    points: Tensor
    factor: Tensor
    arrived: Tensor


def climb(
    density: FullDensity,
    points: Tensor,
    factor: Tensor,
    noise: Noise,
    *,
    rounds: int | None = None,
    shape_from: FullDensity | None = None,
) -> Iterator[Waypoint]:
    """Rounds of measuring the curvature (of `shape_from`, if cheaper) and then stepping in whitened space.

    A round has one step for few coordinates, which is Newton's method, and many L-BFGS steps otherwise.
    """
    newton = points.shape[1] <= NEWTON_SIZE or shape_from is not None
    rounds = rounds or (120 if newton else 16)
    starts = torch.arange(len(points), device=points.device)
    idle = torch.zeros_like(starts)
    for round_number in range(rounds):
        if round_number and cut_short():
            yield Waypoint(starts, points, factor, torch.ones_like(starts, dtype=torch.bool))
            return
        factor, steady = reshape_factor(shape_from or density, points, factor, noise)
        arrived = ((idle > 0) & steady) | (idle > 3) | (round_number == rounds - 1)
        yield Waypoint(starts, points, factor, arrived)
        starts, points, factor, idle = (tensor[~arrived] for tensor in (starts, points, factor, idle))
        if not len(starts):
            return
        lengths = points.new_tensor(_LENGTHS[:4] if shape_from else _LENGTHS)
        points, gain = _ascend(density, points, factor, lengths, steps=1 if newton else 40)
        idle = torch.where(gain < _NEGLIGIBLE_GAIN, idle + 1, 0)


def _ascend(
    density: FullDensity, points: Tensor, factor: Tensor, lengths: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    history: list[tuple[Tensor, Tensor]] = []
    gain = points.new_zeros(len(points))
    last: tuple[Tensor, Tensor] | None = None
    for _ in range(steps):
        value, gradient = density.with_gradient(points)
        slope = whiten_gradient(factor, gradient[:, None])[:, 0].nan_to_num(0.0, 0.0, 0.0)
        if last is not None:
            history = [*history[-_MEMORY + 1 :], (last[0], last[1] - slope)]
        direction = _lbfgs_direction(slope, history)
        trials = points[:, None] + lengths[:, None] * stretch(factor, direction[:, None])
        best_value, best = density(trials).max(1)
        better = best_value > value
        points = torch.where(better[:, None], trials[torch.arange(len(points)), best], points)
        last = torch.where(better[:, None], lengths[best, None] * direction, 0.0), slope
        step_gain = torch.where(better, best_value - value, 0.0)
        gain += step_gain
        if step_gain.max() < 0.1 * _NEGLIGIBLE_GAIN or cut_short():
            break
    return points, gain


def _lbfgs_direction(slope: Tensor, history: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The two-loop recursion over (step, fall in slope) pairs. Pairs without positive curvature drop out."""

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1, keepdim=True)

    direction, taken = slope, []
    for step, fall in reversed(history):
        weight = torch.where(dot(step, fall) > 0, 1 / dot(step, fall), 0.0)
        amount = weight * dot(step, direction)
        direction = direction - amount * fall
        taken.append((step, fall, weight, amount))
    if history:
        step, fall = history[-1]
        direction = direction * torch.where(dot(step, fall) > 0, dot(step, fall) / dot(fall, fall), 1.0)
    for step, fall, weight, amount in reversed(taken):
        direction = direction + (amount - weight * dot(fall, direction)) * step
    return direction
