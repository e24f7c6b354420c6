"""Twisted sequential Monte Carlo. Conditional SMC is the same sweep with one particle pinned.

The target at step t is p(z_1:t) p(y_1:t-1 | z) psi_t(z_t), and at the last step the posterior. A step's weight
depends on the ancestor alone, so it is used in choosing the ancestor: the filter is fully adapted. Particles have
shape (particles, runs, series, *state_shape); runs and series are independent of one another.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.compiling.tracing import Untraceable
from inclusive_vi.estimators.weights import resample
from inclusive_vi.families.twist import Twist
from inclusive_vi.families.twisted import TwistedPaths
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.recursion.scan import Recursion, Step
from inclusive_vi.modelling.series.dynamics import Dynamics, Observed
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.modelling.series.state_distributions import StateDistribution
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
    """The log weights are log p(y_t | z_t) - log psi_t(z_t), up to a constant at the first step."""

    states: Tensor
    log_weights: Tensor


class _Given(NamedTuple):
    """What a step needs or, with the steps on the first axis, what several do."""

    twist: Twist
    observed: Observed
    moves: Tensor
    uniform: Tensor
    pinned: Tensor | None


def sweep(q: TwistedPaths, noise: Blocks, retained: Tensor | None = None, keep_paths: bool = True) -> Sweep:
    """With `retained` points, the first particle follows them, and its ancestors are drawn afresh."""
    with (
        torch.inference_mode(),
        validation(False),
    ):  # these operations are so small that their bookkeeping shows
        result = _sweep(q, noise, retained, keep_paths)
    points, log_evidence, last = result
    return Sweep(None if points is None else points.clone(), log_evidence.clone(), last.clone())


def _sweep(q: TwistedPaths, noise: Blocks, retained: Tensor | None, keep_paths: bool) -> Sweep:
    dynamics = q.dynamics
    pinned = None if retained is None else dynamics.to_paths(retained).movedim(1, 0)[:, None]

    def given(at: int | slice, moves: Tensor, uniform: Tensor) -> _Given:
        if pinned is None and isinstance(at, slice):  # stratified, which a pinned particle does not allow
            strata = torch.arange(uniform.shape[1], device=uniform.device)[:, None, None]
            uniform = (uniform + strata) / len(strata)
        return _Given(
            q.twist.at(at), dynamics.observed.at(at), moves, uniform, None if pinned is None else pinned[at]
        )

    def step(particles: _Particles, now: _Given) -> tuple[_Particles, tuple[Tensor | None, ...]]:
        moved, ancestors, log_mean = _move(dynamics, particles, now)
        return moved, (log_mean, *((moved.states, ancestors) if keep_paths else (None, None)))

    blocks = iter(noise)
    moves, uniform = next(blocks)
    particles = _begin(dynamics, given(0, moves[0], uniform[0]))
    spare, start = uniform[0], 1  # the first step resamples nothing
    log_evidence, states, ancestors = spare.new_zeros(spare.shape[1:]), [particles.states[None]], []
    for moves, uniform in itertools.chain([(moves[1:], uniform[1:])], blocks):  # noqa: B020
        if len(moves):
            block = given(slice(start, start + len(moves)), moves, uniform)
            particles, outputs = _scan_runs(step, particles, block, q.compiles)
            start += len(moves)
            if pinned is None:
                log_evidence += outputs[0].sum((0, 1))
            if keep_paths:
                states.append(outputs[1])
                ancestors += outputs[2].unbind()
    log_weights = reject_non_finite(particles.log_weights)
    if pinned is None:
        log_evidence += log_weights.logsumexp(0) - math.log(len(log_weights))
    chosen = resample(log_weights, spare)
    points = dynamics.to_points(_trace(states, ancestors, chosen[:1])) if keep_paths else None
    return Sweep(points, log_evidence, _take(particles.states, chosen))


def _begin(dynamics: Dynamics, now: _Given) -> _Particles:
    proposal = now.twist.tilt(dynamics.initial())
    states, log_weights = _weighed(dynamics, proposal.draw(now.moves), proposal.log_twist, now)
    return _Particles(states, log_weights + proposal.log_normaliser)


def _move(dynamics: Dynamics, before: _Particles, now: _Given) -> tuple[_Particles, Tensor, Tensor | None]:
    """The next particles, their ancestors, and a term of the log evidence. The axis of runs may be absent."""
    twist, (_, _, inputs, live), moves, uniform, pinned = now
    prior = dynamics.transition(before.states, inputs)
    proposal = twist.tilt(prior)
    log_weights = reject_non_finite(before.log_weights + proposal.log_normaliser)
    ancestors, log_mean = resample(log_weights, uniform), None
    if pinned is None:
        log_mean = where_live(live, log_weights.logsumexp(0, keepdim=True) - math.log(len(log_weights)), 0.0)
    else:
        odds = ancestor_log_weights(before.log_weights, prior, pinned)
        ancestors[:1] = resample(reject_non_finite(odds), uniform[:1])
    if (normal := proposal.normal) is None:
        proposal = twist.tilt(dynamics.transition(_take(before.states, ancestors), inputs))
        states = proposal.draw(moves)
    else:  # its parameters can follow the ancestors, which saves a call of the model
        root = normal.root
        own = root.shape[root.ndim - normal.algebra.matrix_axes :]
        if root.ndim == uniform.ndim + len(own) and len(root) > 1:
            root = _take(root.expand((*uniform.shape, *own)), ancestors)
        states = normal._replace(mean=_take(normal.mean.expand_as(moves), ancestors), root=root).draw(moves)
    moved = _weighed(dynamics, states, proposal.log_twist, now)
    if live is None:
        return moved, ancestors, log_mean
    # A series that has ended is frozen, where a free transition might overflow.
    themselves = torch.arange(len(uniform), device=uniform.device)[(..., *[None] * (uniform.ndim - 1))]
    states = where_live(live, moved.states, before.states, dynamics.axes)
    log_weights = moved.log_weights.where(live, before.log_weights)
    return _Particles(states, log_weights), ancestors.where(live, themselves), log_mean


def _weighed(
    dynamics: Dynamics, states: Tensor, log_twist: Callable[[Tensor], Tensor], now: _Given
) -> _Particles:
    if now.pinned is not None:
        states[:1] = now.pinned
    return _Particles(states, dynamics.log_emission(states, now.observed) - log_twist(states))


def _scan_runs(step: Step, particles: _Particles, given: _Given, compiles: bool) -> tuple[_Particles, Any]:
    """A compiled loop takes the runs as it would draws. A model that cannot be traced is looped in Python."""

    def one_run(particles: _Particles, own: dict[str, Any]) -> tuple[_Particles, dict[int, Tensor]]:
        particles, outputs = Recursion(step, particles, given._replace(**own)).as_one_operation()
        return particles, {place: output for place, output in enumerate(outputs) if output is not None}

    own = {name: value for name, value in given._asdict().items() if isinstance(value, Tensor)}
    if compiles and particles.states.is_cpu:
        with suppress(Untraceable, RuntimeError):  # a fault of the model's own is raised again below
            return torch.vmap(one_run, in_dims=(1, 2), out_dims=(1, 2))(particles, own)
    rows = []  # `Recursion.in_python` would check every step's structure, which takes as long as a small layer
    for at, twist in enumerate(given.twist.by_step()):
        pinned = None if given.pinned is None else given.pinned[at]
        now = _Given(twist, given.observed.at(at), given.moves[at], given.uniform[at], pinned)
        particles, outputs = step(particles, now)
        rows.append(outputs)
    return particles, [
        None if column[0] is None else torch.stack(column) for column in zip(*rows, strict=True)
    ]


def ancestor_log_weights(log_weights: Tensor, prior: StateDistribution, retained: Tensor) -> Tensor:
    """p(z*_t | z_j) p(y_t-1 | z_j) / psi_t-1(z_j), for each particle j of the step before.

    Naesseth et al. print w_j q(z*_t | z_j), which leaves the posterior invariant only at the optimal twists.
    """
    return log_weights + prior.log_prob(retained.expand(len(log_weights), *retained.shape[1:]))


def noise_shapes(particles: int, runs: int, series: int, steps: int, size: int) -> dict[str, tuple[int, ...]]:
    """Runs come first in memory, where a compiled loop wants them."""
    return {"moves": (runs, steps, particles, series, size), "ancestors": (runs, steps, particles, series)}


def given_noise(q: TwistedPaths, noise: dict[str, Tensor]) -> Blocks:
    """From standard normal noise of `noise_shapes`."""
    moves, ancestors = (noise[name][:, : q.dynamics.steps] for name in ("moves", "ancestors"))
    moves = moves if q.dynamics.axes else moves[..., 0]
    # The noise was drawn in single precision, where this is several times faster but can round up to 1.
    uniform = to_uniform(ancestors.float()).clamp_max_(1 - 2**-24).to(moves.dtype)
    return [(moves.movedim(0, 2), uniform.movedim(0, 2))]


def drawn_noise(q: TwistedPaths, particles: int, runs: int, noise: Noise) -> Iterator[tuple[Tensor, Tensor]]:
    """A block at a time, in memory that does not grow with the length."""
    dynamics = q.dynamics
    block = max(1, _NUMBERS_PER_BLOCK // (particles * runs * dynamics.series * math.prod(dynamics.shape)))
    for start in range(0, dynamics.steps, block):
        shape = (runs, min(block, dynamics.steps - start), particles, dynamics.series)
        yield (
            noise.normal((*shape, *dynamics.shape)).movedim(0, 2),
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
