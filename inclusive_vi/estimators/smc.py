"""Twisted sequential Monte Carlo. Conditional SMC is the same sweep with one particle pinned.

The target at step t is p(z_1:t) p(y_1:t-1 | z) psi_t(z_t), and at the last step the posterior. Particles have
shape (particles, runs, series, *state_shape); runs and series are independent of one another.
"""

import math
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.families.twist import Proposal
from inclusive_vi.families.twisted import TwistedPaths
from inclusive_vi.modelling.series.state_algebra import Algebra
from inclusive_vi.modelling.target import reject_non_finite
from inclusive_vi.randomness import Noise, to_uniform

#: For each step: normal noise for the moves, and uniform noise for the resampling that follows them.
StepNoise = Iterable[tuple[Tensor, Tensor]]


class Sweep(NamedTuple):
    """
    Attributes:
        points: One path for each run, drawn by the final weights: (runs, series, steps * size).
        log_evidence: (runs, series). Its exponential is unbiased. Zero for a conditional sweep.
        last: The last states, resampled to equal weights.
    """

    points: Tensor | None
    log_evidence: Tensor
    last: Tensor


def sweep(
    q: TwistedPaths, noise: StepNoise, retained: Tensor | None = None, keep_paths: bool = True
) -> Sweep:
    """With `retained` points, the first particle follows them, and its ancestors are drawn afresh."""
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")  # slow to import, and absent unless used
    if tracing is not None and tracing.get_proxy_mode() is not None:
        raise NotImplementedError("a sweep over time would take as long to compile as the series is long")
    with torch.inference_mode():  # these operations are so small that their bookkeeping shows
        result = _sweep(q, noise, retained, keep_paths)
    points, log_evidence, last = result
    return Sweep(None if points is None else points.clone(), log_evidence.clone(), last.clone())


def _sweep(q: TwistedPaths, noise: StepNoise, retained: Tensor | None, keep_paths: bool) -> Sweep:
    dynamics, algebra = q.dynamics, q.dynamics.algebra
    pinned = None if retained is None else dynamics.to_paths(retained).unbind(dynamics.time_axis)
    history: list[tuple[Tensor, Tensor | None]] = []
    states = log_weights = untwisted = uniform = log_evidence = dynamics.y.new_zeros(())
    for step, (twist, (normal, next_uniform)) in enumerate(zip(q.twist.by_step(), noise, strict=True)):
        proposal = twist.tilt(algebra, dynamics.transition(states) if step else dynamics.initial())
        mean, factor, ancestors = proposal.mean, proposal.factor, None
        increments = (untwisted + proposal.log_normaliser).expand(next_uniform.shape)
        if step:
            ancestors = resample(log_weights, uniform)
            if pinned is not None:
                odds = ancestor_log_weights(algebra, log_weights, untwisted, proposal, pinned[step])
                ancestors[:1] = resample(reject_non_finite(odds), uniform[:1])
            mean, increments = _take(mean.expand_as(normal), ancestors), increments.gather(0, ancestors)
            if factor.ndim == normal.ndim + algebra.axes and len(factor) > 1:
                factor = _take(factor.expand((*normal.shape, *algebra.shape)), ancestors)
        states, uniform = mean + algebra.apply(factor, normal), next_uniform
        if pinned is not None:
            states[0] = pinned[step]
        untwisted = dynamics.log_emission(states, step) - twist.log(algebra, states)
        log_weights = reject_non_finite(increments + untwisted if step == dynamics.steps - 1 else increments)
        if pinned is None:
            log_evidence = log_evidence + log_weights.logsumexp(0) - math.log(len(states))
        if keep_paths:
            history.append((states, ancestors))
    chosen = resample(log_weights, uniform)
    points = dynamics.to_points(torch.stack(_trace(history, chosen[:1]), 1)) if keep_paths else None
    return Sweep(points, log_evidence, _take(states, chosen))


def ancestor_log_weights(
    algebra: Algebra, log_weights: Tensor, untwisted: Tensor, proposal: Proposal, retained: Tensor
) -> Tensor:
    """w_j p(z*_t | z_j) p(y_t-1 | z_j) / psi_t-1(z_j), for each particle j of the step before.

    Naesseth et al. print w_j q(z*_t | z_j), which leaves the posterior invariant only at the optimal twists.
    """
    return log_weights + untwisted + proposal.prior.log_prob(algebra, retained)


def noise_shapes(particles: int, runs: int, series: int, steps: int, size: int) -> dict[str, tuple[int, ...]]:
    return {"moves": (steps, particles, runs, series, size), "ancestors": (steps, runs, series, particles)}


def given_noise(q: TwistedPaths, noise: dict[str, Tensor]) -> StepNoise:
    """From standard normal noise of `noise_shapes`."""
    moves = noise["moves"] if q.dynamics.algebra.axes else noise["moves"][..., 0]
    return zip(moves, to_uniform(noise["ancestors"]).movedim(-1, 1), strict=True)


def drawn_noise(q: TwistedPaths, particles: int, runs: int, noise: Noise) -> Iterator[tuple[Tensor, Tensor]]:
    """A step at a time, in memory that does not grow with the length."""
    series = q.dynamics.series
    for _ in range(q.dynamics.steps):
        moves = noise.normal((particles, runs, series, *q.dynamics.algebra.shape))
        yield moves, noise.uniform((runs, series, particles)).movedim(-1, 0)


def _take(values: Tensor, indices: Tensor) -> Tensor:
    if extra := values.shape[indices.ndim :]:
        indices = indices.reshape(*indices.shape, *[1] * len(extra)).expand(*indices.shape, *extra)
    return values.gather(0, indices)


def _trace(history: list[tuple[Tensor, Tensor | None]], index: Tensor) -> list[Tensor]:
    path = []
    for states, ancestors in reversed(history):
        path.append(_take(states, index)[0])
        index = index if ancestors is None else ancestors.gather(0, index)
    return path[::-1]
