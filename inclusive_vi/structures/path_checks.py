"""The checks that only series have."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, LogEvidence
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.data.reading.columns import listed
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.filtering import filter_evidence
from inclusive_vi.structures.likelihood_peak import Peak
from inclusive_vi.structures.series_problem import PathProblem

_LARGEST_SHORTFALL, _SMALLEST_MISS, _LARGEST_EVIDENCE_ERROR = 0.5, 0.15, 0.25  # nats
_LINES, _LINE_POINTS = 6, 128
_FARTHEST, _NEAR = 7.0, 5.0  # the inverse sinh of a distance in sds, and a distance that is not far


def _named(names: Sequence[str], marked: Tensor) -> str:
    return listed([name for name, mark in zip(names, marked.tolist(), strict=True) if mark])


def coverage(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    assert draws.corrected.evidence is not None
    yield from missed_mass(cast(PathProblem, problem), draws.corrected.evidence, noise)
    yield from _along_lines(problem, draws.corrected.pool(None, noise), noise)


def _along_lines(problem: Problem, pool: Tensor, noise: Noise) -> Iterator[Finding]:
    """One entry of a path is moved far either way, and the variance beyond the draws is found by quadrature.

    Under wide transitions, a filter without q is too noisy to show a plateau or a second mode of the emission.
    """
    continuous = problem.space.continuous_mask(pool.device).nonzero()[:, 0]
    sds = torch.linspace(-_FARTHEST, _FARTHEST, _LINE_POINTS).to(pool).sinh()[:, None]
    shares = torch.zeros_like(pool[0])
    for path, entry in zip(
        pool, continuous[noise.permutation(len(continuous))[:_LINES]].tolist(), strict=False
    ):
        seen, line = pool[..., entry], path.repeat(_LINE_POINTS, 1, 1)
        line[..., entry] = values = seen.mean(0) + seen.std(0) * sds
        levels = problem(line)
        beyond = ((values < seen.amin(0)) | (values > seen.amax(0))) & (sds.abs() > _NEAR)
        share = ((levels + sds.hypot(sds.new_ones(())).log()).softmax(0) * sds**2 * beyond).sum(0)
        shares[:, entry] = share.nan_to_num(0.0) * (levels != levels[0]).any(
            0
        )  # it is flat outside a series' span
    share, entries = shares.max(-1)
    if (missed := share > problem.policy.most_missed_variance).any():
        unit = worst_unit(missed, share)
        yield Finding(
            "coverage",
            f"There is posterior mass far beyond the draws of {problem.entry(unit, int(entries[unit]))}, enough to "
            "change its sd. The emission may have another mode, a plateau or very heavy tails.",
            missed,
        )


def missed_mass(problem: PathProblem, twisted: LogEvidence, noise: Noise) -> Iterator[Finding]:
    """Both estimates are unbiased, so the untwisted filter finds more only where the twists miss mass."""
    plain = filter_evidence(problem.untwisted(), noise, ((16, 256),))
    excess = plain.estimate - twisted.estimate
    if (missed := excess > (4 * plain.error.hypot(twisted.error)).clamp_min(_SMALLEST_MISS)).any():
        yield Finding(
            "coverage",
            f"The draws miss part of the posterior of {_named(problem.names, missed)}: a filter without q finds a log "
            f"likelihood up to {float(excess[missed].max()):.1f} higher. The paths may have several modes, as "
            "when the emission hides a state's sign. Try warm_start=False, or a model that tells them apart.",
            missed,
        )


def rough_evidence(names: Sequence[str], found: LogEvidence) -> Iterator[Finding]:
    if (rough := ~(found.error < _LARGEST_EVIDENCE_ERROR) | ~found.estimate.isfinite()).any():
        yield Finding(
            "evidence",
            f"The log likelihood of {_named(names, rough)} is unreliable: a few particle filters dominate it.",
            rough,
        )


def at_maximum(names: Sequence[str], peak: Peak) -> Iterator[Finding]:
    """Of the parameters that each series has of its own."""
    if (unknown := peak.shortfall.isnan()).any():
        yield Finding(
            "maximum",
            f"Whether the parameters of {_named(names, unknown)} maximise the likelihood could not be checked: they "
            "are too many, the transitions are not normal, or the density is not finite around them.",
            unknown,
        )
    if (short := peak.shortfall > _LARGEST_SHORTFALL).any():
        yield Finding(
            "maximum",
            f"The parameters of {_named(names, short)} are short of the likelihood's maximum, by up to about "
            f"{float(peak.shortfall[short].max()):.1f} nats. Use MSC, and raise max_steps and patience.",
            short,
        )
    if (loose := torch.isnan(peak.covariance).flatten(1).any(1) & ~unknown).any():
        yield Finding(
            "maximum",
            f"The likelihood of {_named(names, loose)} is nearly flat in some parameter, as when its maximum lies on a "
            "boundary such as sigma = 0. That parameter's value says little, and it has no standard error.",
            loose,
            "note",
        )
