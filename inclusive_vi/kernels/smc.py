"""Twisted sequential Monte Carlo. Conditional SMC is the same sweep with one particle pinned.

The target at step t is p(z_1:t) p(y_1:t-1 | z) psi_t(z_t), and at the last step the posterior. Particles have
shape (particles, runs, series, *state_shape); runs and series are independent of one another.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.families.twist import Proposal, Twist
from inclusive_vi.families.twisted import TwistedPaths
from inclusive_vi.modelling.recursion.graph import Untraceable
from inclusive_vi.modelling.recursion.scan import Recursion, Step
from inclusive_vi.modelling.series.dynamics import Dynamics, Observed
from inclusive_vi.modelling.series.state_algebra import Algebra
from inclusive_vi.modelling.target import reject_non_finite
from inclusive_vi.randomness import Noise, to_uniform

#: Blocks of steps: normal noise for the moves, and uniform noise for the resampling before them.
Blocks = Iterable[tuple[Tensor, Tensor]]

_NUMBERS_PER_BLOCK = 2**21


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


class _Particles(NamedTuple):
    """`untwisted` is log p(y_t | z_t) - log psi_t(z_t), which joins the weights a step later."""

    states: Tensor
    log_weights: Tensor
    untwisted: Tensor


class _Given(NamedTuple):
    """What a step needs or, with the steps on the first axis, what several do."""

    twist: Twist
    observed: Observed
    moves: Tensor
    uniform: Tensor
    pinned: Tensor | None


def sweep(q: TwistedPaths, noise: Blocks, retained: Tensor | None = None, keep_paths: bool = True) -> Sweep:
    """With `retained` points, the first particle follows them, and its ancestors are drawn afresh."""
    with torch.inference_mode():  # these operations are so small that their bookkeeping shows
        result = _sweep(q, noise, retained, keep_paths)
    points, log_evidence, last = result
    return Sweep(None if points is None else points.clone(), log_evidence.clone(), last.clone())


def _sweep(q: TwistedPaths, noise: Blocks, retained: Tensor | None, keep_paths: bool) -> Sweep:
    dynamics = q.dynamics
    pinned = None if retained is None else dynamics.to_paths(retained).movedim(1, 0)[:, None]

    def given(at: int | slice, moves: Tensor, uniform: Tensor) -> _Given:
        twist, observed = Twist(*(part[at] for part in q.twist)), Observed(dynamics.y[at], dynamics.seen[at])
        return _Given(twist, observed, moves, uniform, None if pinned is None else pinned[at])

    def step(particles: _Particles, now: _Given) -> tuple[_Particles, tuple[Tensor | None, ...]]:
        moved, ancestors = _move(dynamics, particles, now)
        log_total = particles.log_weights.logsumexp(0, keepdim=True) if pinned is None else None
        return moved, (log_total, *((moved.states, ancestors) if keep_paths else (None, None)))

    blocks = iter(noise)
    moves, uniform = next(blocks)
    particles, _ = _move(dynamics, None, given(0, moves[0], uniform[0]))
    spare, start = uniform[0], 1  # the first step resamples nothing
    log_evidence, states, ancestors = spare.new_zeros(spare.shape[1:]), [particles.states[None]], []
    for moves, uniform in itertools.chain([(moves[1:], uniform[1:])], blocks):  # noqa: B020
        if len(moves):
            particles, outputs = _scan_runs(
                step, particles, given(slice(start, start + len(moves)), moves, uniform)
            )
            start += len(moves)
            if pinned is None:
                log_evidence += outputs[0].sum((0, 1))
            if keep_paths:
                states.append(outputs[1])
                ancestors += outputs[2].unbind()
    log_weights = reject_non_finite(particles.log_weights + particles.untwisted)
    if pinned is None:
        log_evidence += log_weights.logsumexp(0) - dynamics.steps * math.log(len(log_weights))
    chosen = resample(log_weights, spare)
    points = dynamics.to_points(_trace(states, ancestors, chosen[:1])) if keep_paths else None
    return Sweep(points, log_evidence, _take(particles.states, chosen))


def _move(dynamics: Dynamics, before: _Particles | None, now: _Given) -> tuple[_Particles, Tensor | None]:
    """The next particles, and their ancestors. It serves with the axis of runs or without."""
    algebra, (twist, observed, moves, uniform, pinned) = dynamics.algebra, now
    proposal = twist.tilt(
        algebra, dynamics.initial() if before is None else dynamics.transition(before.states)
    )
    mean, factor, ancestors = proposal.mean, proposal.factor, None
    increments = proposal.log_normaliser.expand(uniform.shape)
    if before is not None:
        ancestors = resample(before.log_weights, uniform)
        if pinned is not None:
            odds = ancestor_log_weights(algebra, before.log_weights, before.untwisted, proposal, pinned)
            ancestors[:1] = resample(reject_non_finite(odds), uniform[:1])
        mean = _take(mean.expand_as(moves), ancestors)
        increments = _take(before.untwisted + increments, ancestors)
        if factor.ndim == moves.ndim + algebra.axes and len(factor) > 1:
            factor = _take(factor.expand((*moves.shape, *algebra.shape)), ancestors)
    states = mean + algebra.apply(factor, moves)
    if pinned is not None:
        states[:1] = pinned
    untwisted = dynamics.log_emission(states, observed) - twist.log(algebra, states)
    return _Particles(states, reject_non_finite(increments), untwisted), ancestors


def _scan_runs(step: Step, particles: _Particles, given: _Given) -> tuple[_Particles, Any]:
    """A compiled loop takes the runs as it would draws. A model that cannot be traced is looped in Python."""

    def one_run(particles: _Particles, own: dict[str, Any]) -> tuple[_Particles, dict[int, Tensor]]:
        particles, outputs = Recursion(step, particles, given._replace(**own)).as_one_operation()
        return particles, {place: output for place, output in enumerate(outputs) if output is not None}

    own = {name: value for name, value in given._asdict().items() if isinstance(value, Tensor)}
    if particles.states.is_cpu:
        with suppress(Untraceable, RuntimeError):  # a fault of the model's own is raised again below
            return torch.vmap(one_run, in_dims=(1, 2), out_dims=(1, 2))(particles, own)
    return Recursion(step, particles, given).in_python()


def ancestor_log_weights(
    algebra: Algebra, log_weights: Tensor, untwisted: Tensor, proposal: Proposal, retained: Tensor
) -> Tensor:
    """w_j p(z*_t | z_j) p(y_t-1 | z_j) / psi_t-1(z_j), for each particle j of the step before.

    Naesseth et al. print w_j q(z*_t | z_j), which leaves the posterior invariant only at the optimal twists.
    """
    return log_weights + untwisted + proposal.prior.log_prob(algebra, retained)


def noise_shapes(particles: int, runs: int, series: int, steps: int, size: int) -> dict[str, tuple[int, ...]]:
    """Runs come first in memory, where a compiled loop wants them."""
    return {"moves": (runs, steps, particles, series, size), "ancestors": (runs, steps, particles, series)}


def given_noise(q: TwistedPaths, noise: dict[str, Tensor]) -> Blocks:
    """From standard normal noise of `noise_shapes`."""
    moves = noise["moves"] if q.dynamics.algebra.axes else noise["moves"][..., 0]
    # The noise was drawn in single precision, where this is several times faster but can round up to 1.
    uniform = to_uniform(noise["ancestors"].float()).clamp_max_(1 - 2**-24).to(moves.dtype)
    return [(moves.movedim(0, 2), uniform.movedim(0, 2))]


def drawn_noise(q: TwistedPaths, particles: int, runs: int, noise: Noise) -> Iterator[tuple[Tensor, Tensor]]:
    """A block at a time, in memory that does not grow with the length."""
    dynamics = q.dynamics
    block = max(1, _NUMBERS_PER_BLOCK // (particles * runs * dynamics.series * dynamics.algebra.size))
    for start in range(0, dynamics.steps, block):
        shape = (runs, min(block, dynamics.steps - start), particles, dynamics.series)
        yield (
            noise.normal((*shape, *dynamics.algebra.shape)).movedim(0, 2),
            noise.uniform(shape).movedim(0, 2),
        )


def _take(values: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    if extra := values.shape[indices.ndim :]:
        indices = indices.reshape(*indices.shape, *[1] * len(extra)).expand(*indices.shape, *extra)
    return values.gather(axis, indices)


def _trace(states: list[Tensor], ancestors: list[Tensor], last: Tensor) -> Tensor:
    """The paths that end at these particles, from blocks of states and from each step's ancestors."""
    lineage = [last]
    for parents in reversed(ancestors):
        lineage.append(parents.gather(0, lineage[-1]))
    indices = torch.stack(lineage[::-1]).split([len(block) for block in states])
    return torch.cat([_take(block, index, 1) for block, index in zip(states, indices, strict=True)])[
        :, 0
    ].movedim(0, 1)
