"""The rung of Markov moves for series: conditional SMC, at fixed parameters."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import Draws, Start
from inclusive_vi.checks.precision import Precision, discrete_entries
from inclusive_vi.families.twisted import TwistedPaths, twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.filtering import filter_evidence, series_at_once
from inclusive_vi.sampling.ladder import Rung

CHAINS, PARTICLES, THINNING = 64, 10, 2
_WARM_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS, _SWEEPS_PER_CHECK = 4, 32, 192, 8
_SOFTENING = 0.7
_STORED_NUMBERS = 4 * 10**6


class Smoothed(NamedTuple):
    """Each entry's figures are (series, steps * size), and come from every sweep.

    Attributes:
        pool: Some of the draws, as (draw - mean) / sd in single precision.
        error: The larger of the Monte Carlo errors of the mean and of the sd, in sds.
        replaced: The share of sweeps that changed the entry.
    """

    pool: Tensor
    mean: Tensor
    sd: Tensor
    mcse: Tensor
    error: Tensor
    r_hat: Tensor
    replaced: Tensor

    def points(self, discrete: Tensor) -> Tensor:
        points = self.mean + self.sd * self.pool
        return points.round().where(discrete, points)


class SmoothedDraws(Draws):
    """Paths are too large to keep them all, so these have running figures and a pool."""

    def __init__(self, problem: Problem, smoothed: Smoothed) -> None:
        super().__init__(problem, "csmc")
        self.smoothed, self.discrete = smoothed, discrete_entries(problem.space, smoothed.mean.device)

    @cached_property
    def precision(self) -> Precision:
        found, aim = self.smoothed, self.problem.policy.aimed_error
        (error, worst), (r_hat, unmixed) = found.error.max(-1), found.r_hat.max(-1)
        ess = (found.sd / found.mcse).square().nan_to_num(0.0).masked_fill(self.discrete, torch.inf).amin(-1)
        ess = ess.where(ess.isfinite(), error.pow(-2))
        heavy = torch.zeros_like(found.error, dtype=torch.bool)
        return Precision.of_independent(error, worst, aim, ess, heavy)._replace(r_hat=r_hat, unmixed=unmixed)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.smoothed.mean, self.smoothed.sd

    def pool(self, count: int | None, noise: Noise) -> Tensor:
        points = self.smoothed.points(self.discrete)
        return (
            points
            if count is None
            else points[noise.permutation(max(count, len(points)))[:count] % len(points)]
        )


class Sweeps(Rung):
    """`kept` is how many draws the pool must hold."""

    name = "csmc"

    def __init__(self, kept: int = 0) -> None:
        self.kept = kept

    def units_at_once(self, problem: Problem) -> int:
        return series_at_once(problem, CHAINS * PARTICLES)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        chains = path_chains(twisted_paths(problem.q), noise)
        draws = SmoothedDraws(problem, smooth(problem, chains, self.kept))
        draws.evidence = filter_evidence(problem, noise)
        yield torch.arange(problem.units, device=noise.device), draws


def path_chains(q: TwistedPaths, noise: Noise) -> Iterator[Tensor]:
    """Endless sweeps of independent chains, (chains, series, steps * size), begun at filters' draws."""
    points = smc.sweep(q, smc.drawn_noise(q, 2 * PARTICLES, CHAINS, noise)).points
    assert points is not None
    q, sweeps = _softened(q, q.dynamics.unconstrained(q.dynamics.to_paths(points)).mean(0)), 0
    while True:
        points = smc.sweep(q, smc.drawn_noise(q, PARTICLES, CHAINS, noise), points).points
        assert points is not None
        sweeps += 1
        if sweeps > _WARM_SWEEPS:
            yield points


def _softened(q: TwistedPaths, centre: Tensor) -> TwistedPaths:
    """Wider proposals with the same pull at `centre`. A chain sticks in any tail that is heavier than q's."""
    twist = q.twist
    slope = twist.slope - twist.algebra(q.dynamics.algebra.shape).apply(
        twist.precision, centre - twist.centre
    )
    twist = twist._replace(centre=centre, slope=slope, precision=_SOFTENING * twist.precision)
    return TwistedPaths(q.dynamics, twist, q.compiles)


def smooth(problem: Problem, draws: Iterator[Tensor], kept: int = 0) -> Smoothed:
    """Take sweeps until every mean and sd is pinned down, or it is plain that more would not do it."""
    previous = next(draws)
    origin, discrete = previous.mean(0), discrete_entries(problem.space, previous.device)
    first, second = (torch.zeros_like(previous) for _ in range(2))
    replaced = torch.zeros_like(origin)
    kept = max(8, min(32, _STORED_NUMBERS // previous.numel()), -(-kept // CHAINS))
    pool: deque[Tensor] = deque(maxlen=kept)
    for sweeps, points in enumerate(draws, start=1):
        gap = points - origin
        first, second = first + gap, second + gap.square()
        replaced, previous = replaced + (points != previous).to(gap.dtype).mean(0), points
        if sweeps % THINNING == 0:
            pool.append(gap.float())
        progress.advance(f"{sweeps} sweeps")
        if sweeps % _SWEEPS_PER_CHECK or (sweeps < _FEWEST_SWEEPS and not progress.cut_short()):
            continue
        # The scatter between independent chains gives errors whatever their autocorrelation.
        means, shift = first / sweeps, first.mean(0) / sweeps
        squares = second / sweeps - 2 * shift * means + shift.square()
        sd, mcse = squares.mean(0).clamp_min(0).sqrt(), means.std(0) / len(means) ** 0.5
        error = torch.maximum(mcse / sd, 0.5 * squares.std(0) / sd.square() / len(means) ** 0.5)
        # A class that is almost sure has almost no sd, and an error that is large in sds does no harm.
        error = torch.where(discrete, mcse / sd.clamp_min(0.5), error).nan_to_num(nan=torch.inf)
        needed = sweeps * (error.amax(-1) / problem.policy.largest_error).square()
        hopeless = needed > 2 * _MOST_SWEEPS
        done = hopeless | ((needed <= sweeps) | (sweeps >= _MOST_SWEEPS)) & (len(pool) == kept)
        if done.all() or progress.cut_short():
            break
    r_hat = (
        (sd.square() / (second / sweeps - means.square()).mean(0).clamp_min(0))
        .sqrt()
        .masked_fill(discrete, 1.0)
    )
    standard = (torch.cat(list(pool)) - shift.float()) / sd.float()
    return Smoothed(
        standard.nan_to_num(0.0, 0.0, 0.0), origin + shift, sd, mcse, error, r_hat, replaced / sweeps
    )
