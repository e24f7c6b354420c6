"""The checks that only series have."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, LogEvidence
from inclusive_vi.checks.finding import Finding
from inclusive_vi.data.reading.columns import listed
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.filtering import filter_evidence
from inclusive_vi.structures.likelihood_peak import Peak
from inclusive_vi.structures.series_problem import PathProblem

_LARGEST_SHORTFALL, _SMALLEST_MISS, _LARGEST_EVIDENCE_ERROR = 0.5, 0.15, 0.25  # nats


def _named(names: Sequence[str], marked: Tensor) -> str:
    return listed([name for name, mark in zip(names, marked.tolist(), strict=True) if mark])


def coverage(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    assert draws.corrected.evidence is not None
    return missed_mass(cast(PathProblem, problem), draws.corrected.evidence, noise)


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
