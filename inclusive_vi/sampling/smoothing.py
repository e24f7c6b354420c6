"""Draws of whole paths by conditional SMC, and the log likelihood by SMC, at fixed parameters."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.twist import Twist
from inclusive_vi.families.twisted import TwistedPaths
from inclusive_vi.kernels import smc
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise

CHAINS, _PARTICLES, THINNING = 64, 10, 2
_WARM_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS, _SWEEPS_PER_CHECK = 4, 32, 192, 8
_SOFTENING = 0.7
_FILTERS, _MOST_ROUNDS, _AIMED_NATS = 32, 4, 0.05
_PARTICLE_STEPS, _STORED_NUMBERS = 5 * 10**6, 4 * 10**6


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


def path_chains(q: TwistedPaths, noise: Noise) -> Iterator[Tensor]:
    """Endless sweeps of independent chains, (chains, series, steps * size), begun at filters' draws."""
    points = smc.sweep(q, smc.drawn_noise(q, 2 * _PARTICLES, CHAINS, noise)).points
    assert points is not None
    q, sweeps = _softened(q, q.dynamics.to_paths(points.mean(0))), 0
    while True:
        points = smc.sweep(q, smc.drawn_noise(q, _PARTICLES, CHAINS, noise), points).points
        assert points is not None
        sweeps += 1
        if sweeps > _WARM_SWEEPS:
            yield points


def _softened(q: TwistedPaths, centre: Tensor) -> TwistedPaths:
    """Wider proposals with the same pull at `centre`. A chain sticks in any tail that is heavier than q's."""
    twist = q.twist
    slope = twist.slope - q.dynamics.algebra.apply(twist.precision, centre - twist.centre)
    return TwistedPaths(q.dynamics, Twist(centre, slope, _SOFTENING * twist.precision))


def smooth(draws: Iterator[Tensor]) -> Smoothed:
    """Take sweeps until every mean and sd is pinned down, or it is plain that more would not do it."""
    previous = next(draws)
    origin = previous.mean(0)
    first, second = (torch.zeros_like(previous) for _ in range(2))
    replaced = torch.zeros_like(origin)
    kept = max(8, min(32, _STORED_NUMBERS // previous.numel()))
    pool: deque[Tensor] = deque(maxlen=kept)
    for sweeps, points in enumerate(draws, start=1):
        gap = points - origin
        first, second = first + gap, second + gap.square()
        replaced, previous = replaced + (points != previous).to(gap.dtype).mean(0), points
        if sweeps % THINNING == 0:
            pool.append(gap.float())
        if sweeps < max(_FEWEST_SWEEPS, THINNING * kept) or sweeps % _SWEEPS_PER_CHECK:
            continue
        # The scatter between independent chains gives errors whatever their autocorrelation.
        means, shift = first / sweeps, first.mean(0) / sweeps
        squares = second / sweeps - 2 * shift * means + shift.square()
        sd, mcse = squares.mean(0).sqrt(), means.std(0) / len(means) ** 0.5
        error = torch.maximum(mcse / sd, 0.5 * squares.std(0) / sd.square() / len(means) ** 0.5)
        error = error.nan_to_num(nan=torch.inf)
        needed = sweeps * (float(error.max().clamp_max(10)) / POLICY.largest_error) ** 2
        if needed <= sweeps or needed > 2 * _MOST_SWEEPS or sweeps >= _MOST_SWEEPS:
            break
    r_hat = (sd.square() / (second / sweeps - means.square()).mean(0).clamp_min(0)).sqrt()
    standard = (torch.cat(list(pool)) - shift.float()) / sd.float()
    return Smoothed(standard.nan_to_num(0.0), origin + shift, sd, mcse, error, r_hat, replaced / sweeps)


def filter_evidence(q: TwistedPaths, noise: Noise, rounds: int = _MOST_ROUNDS) -> Weights:
    """Unbiased estimates of each series' likelihood, (filters, series), in up to `rounds` batches."""
    particles = max(64, min(512, _PARTICLE_STEPS // (_FILTERS * q.dynamics.series * q.dynamics.steps)))
    found = []
    for _ in range(rounds):
        found.append(
            smc.sweep(q, smc.drawn_noise(q, particles, _FILTERS, noise), keep_paths=False).log_evidence
        )
        weights = Weights(torch.cat(found))
        if weights.log_mean_error.max() < _AIMED_NATS:
            break
    return weights


def untwisted(q: TwistedPaths) -> TwistedPaths:
    """The model's own transitions, which know nothing of where q has settled."""
    flat = q.twist._replace(
        slope=torch.zeros_like(q.twist.slope), precision=torch.zeros_like(q.twist.precision)
    )
    return TwistedPaths(q.dynamics, flat)
