"""Leapfrog trajectories with a unit mass, their Metropolis test, and a second try with a smaller step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.target import reject_non_finite
from inclusive_vi.randomness import to_uniform

Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]

_DIVERGENCE = 50.0  # an energy error that only an unstable integrator makes
_WORTH_RETRYING, _REFINEMENT, _RETRIES = 10.0, 3, 2


class Phase(NamedTuple):
    """Whitened points, with their log density and its gradient in that space."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


class Move(NamedTuple):
    """`acceptance` is the first try's. A trajectory that met a bound has not `diverged`."""

    acceptance: Tensor
    accepted: Tensor
    diverged: Tensor
    bounded: Tensor


class _Trajectory(NamedTuple):
    end: Phase
    momentum: Tensor
    log_ratio: Tensor
    bounded: Tensor

    def failed(self, error: float) -> Tensor:
        return (self.log_ratio.abs() > error) & ~self.bounded


def move_noise_shapes(shape: tuple[int, ...], size: int) -> Shapes:
    return {"momentum": (*shape, size), "jitter": shape, "accept": shape}


def hamiltonian_move(
    start: Phase,
    evaluate: Evaluate,
    step_size: Tensor,
    steps: int,
    noise: State,
    retry_at: Callable[[Tensor], Evaluate] | None = None,
    moving: Tensor | None = None,
) -> tuple[Phase, Move]:
    """One trajectory and its Metropolis test. Each chain's step is jittered, against resonance.

    `moving` marks the coordinates that move, if not all do.

    With `retry_at`, a chain whose energy is far off tries again with a third of the step, as in delayed rejection
    (Modi, Barnett and Carpenter, 2024). That try counts only if the way back would have come to the same step, so
    the posterior stays invariant. Retrying branches on values, and needs points of shape (chains, units, size).
    `retry_at(units)` evaluates one point for each of those units, (len(units), size).
    """
    step = (step_size * (0.4 + 0.8 * to_uniform(noise["jitter"])))[..., None]
    step = step if moving is None else step * moving
    path = _leapfrog(start, noise["momentum"], evaluate, step, steps)
    acceptance, end, bounded = path.log_ratio.clamp_max(0).exp(), path.end, path.bounded
    chance, diverged = acceptance, path.failed(_DIVERGENCE)
    if retry_at is not None:
        failed = path.failed(_WORTH_RETRYING)
        chance = acceptance.masked_fill(failed | bounded, 0.0)
        again = failed.nonzero(as_tuple=True)
        for level in range(1, _RETRIES + 1):
            if not len(again[0]):
                break
            path, chance[again] = _retry(
                _chosen(start, again), noise["momentum"][again], retry_at, again[1], step[again], steps, level
            )
            end = Phase(*(whole.index_put(again, part) for whole, part in zip(end, path.end, strict=True)))
            diverged[again] = path.failed(_DIVERGENCE)
            again = tuple(index[path.failed(_WORTH_RETRYING)] for index in again)
    accepted = to_uniform(noise["accept"]) < chance
    following = Phase(
        torch.where(accepted[..., None], end.position, start.position),
        torch.where(accepted, end.log_density, start.log_density),
        torch.where(accepted[..., None], end.gradient, start.gradient),
    )
    return following, Move(acceptance, accepted, diverged, bounded)


def _retry(
    start: Phase,
    momentum: Tensor,
    retry_at: Callable[[Tensor], Evaluate],
    units: Tensor,
    step: Tensor,
    steps: int,
    level: int,
) -> tuple[_Trajectory, Tensor]:
    """With the chance of accepting each end."""
    path = _leapfrog(start, momentum, retry_at(units), step / _REFINEMENT**level, steps * _REFINEMENT**level)
    usable = path.log_ratio.abs() <= _WORTH_RETRYING
    for coarser in range(level):
        if len(left := usable.nonzero()[:, 0]):
            division = _REFINEMENT**coarser
            back = _leapfrog(
                _chosen(path.end, left),
                -path.momentum[left],
                retry_at(units[left]),
                step[left] / division,
                steps * division,
            )
            usable[left] = back.failed(_WORTH_RETRYING)
    return path, torch.where(usable, path.log_ratio.clamp_max(0).exp(), 0.0)


def _chosen(phase: Phase, chains: Tensor | tuple[Tensor, ...]) -> Phase:
    return Phase(*(part[chains] for part in phase))


def _leapfrog(
    start: Phase, first_momentum: Tensor, evaluate: Evaluate, step: Tensor, steps: int
) -> _Trajectory:
    position, log_density, gradient = start
    momentum, levels = first_momentum.addcmul(0.5 * step, gradient), []
    for remaining in reversed(range(steps)):
        position = position.addcmul(step, momentum)
        log_density, gradient = evaluate(position)
        momentum = momentum.addcmul(step if remaining else 0.5 * step, gradient)
        levels.append(log_density)
    energy = 0.5 * first_momentum.square().sum(-1) - start.log_density
    log_ratio = (reject_non_finite(log_density) - 0.5 * momentum.square().sum(-1) + energy).nan_to_num(
        nan=-math.inf
    )
    # An unstable trajectory falls further than its energy allows before it overflows. At a bound it just ends.
    seen = torch.stack(levels)
    before_bound = (~seen.isfinite()).cumsum(0) == 0
    unstable = (before_bound & (seen + energy < -_DIVERGENCE)).any(0)
    bounded = ~before_bound[-1] & ~unstable & (log_ratio.abs() > _WORTH_RETRYING)
    return _Trajectory(Phase(position, log_density, gradient), momentum, log_ratio, bounded)
