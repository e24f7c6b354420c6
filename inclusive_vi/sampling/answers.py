"""What the ladder found for each unit, gathered from whichever rung served it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import Check
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.ladder import Rung, climb


class Answers(NamedTuple):
    """Each has units on its first axis.

    Attributes:
        mean: Of the latents in their own supports, (units, entries), as is `sd`.
        reliability: The effective share of the first rung's proposals: 1 where q is exact, near 0 where useless.
        correction: The name of the rung that served.
        points: Draws, (units, draws, size).
        findings: Those of the rungs that served, each with its units among all of these.
    """

    mean: Tensor
    sd: Tensor
    log_evidence: Tensor
    log_evidence_error: Tensor
    reliability: Tensor
    flagged: Tensor
    points: Tensor
    correction: list[str]
    findings: list[Finding]


def infer(
    problem: Problem, rungs: Sequence[Rung], checks: Sequence[Check], draws: int, noise: Noise
) -> Answers:
    reliability, served = torch.full((problem.units,), torch.nan, dtype=noise.dtype, device=noise.device), []
    pieces, correction, findings = [], [""] * problem.units, []
    for attempt in climb(problem, rungs, checks, noise):
        found, kept, units = attempt.draws, attempt.served, attempt.units[attempt.served]
        if attempt.rung is rungs[0] and found.weights is not None:
            reliability[attempt.units] = (found.weights.effective_size / len(found.weights.log)).clamp_max(
                1.0
            )
        if not len(units):
            continue
        assert found.evidence is not None
        points = found.pool(max(1, draws), noise)[:draws].transpose(0, 1)
        pieces.append([part[kept] for part in (*found.moments(), *found.evidence, attempt.flagged, points)])
        served.append(units)
        for unit in units.tolist():
            correction[unit] = attempt.rung.name or found.method
        for finding in attempt.findings:
            if len(among := attempt.units[kept if finding.units is None else kept & finding.units]):
                findings.append(finding._replace(units=problem.everywhere(False).index_fill(0, among, True)))
    order = torch.cat(served).argsort()
    mean, sd, evidence, error, flagged, points = (
        torch.cat(parts)[order] for parts in zip(*pieces, strict=True)
    )
    return Answers(mean, sd, evidence, error, reliability, flagged, points, correction, findings)
