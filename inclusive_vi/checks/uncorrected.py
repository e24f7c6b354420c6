"""Whether q's own draws are right as they stand."""

from collections.abc import Iterator

import torch

from inclusive_vi.checks.draws import Draws, UncorrectedDraws
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise


def uncorrected(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if not isinstance(draws, UncorrectedDraws):
        return
    gaps, errors = draws.gaps
    bounds, entries = (gaps.abs() + problem.policy.gap_errors * errors).nan_to_num(torch.inf).amax(0).max(-1)
    if (off := bounds >= problem.policy.largest_gap).any():
        unit = worst_unit(off, bounds)
        yield Finding(
            "uncorrected",
            f"Without correction, the mean or sd of {problem.entry(unit, int(entries[unit]))} is off by about "
            f"{gaps[:, unit, entries[unit]].abs().max():.0%} of its sd. Set correction to 'auto'.",
            off,
        )
