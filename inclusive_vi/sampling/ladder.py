"""The ladder: each posterior leaves it at the first rung where its checks pass, and is flagged if it passes at none."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, Start
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import Check, examine
from inclusive_vi.checks.verdict import flagged
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise


class Rung:
    """One way to draw from posteriors.

    Attributes:
        name: What users are told served a unit, if not the draws' own method.
        starts: How many points it wants of the rung before.
    """

    name, starts = "", 0

    def units_at_once(self, problem: Problem) -> int:
        return problem.units

    def promising(self, draws: Draws) -> Tensor:
        """For which units it is worth trying, after these draws of a lower rung."""
        return draws.problem.everywhere(True)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        """For every unit, as soon as it has them: the numbers of some units, and the draws of those."""
        raise NotImplementedError

    def doubts(self, draws: Draws, noise: Noise) -> Tensor:
        """Which units should go on to a higher rung, if there is one, though their checks passed."""
        return draws.problem.everywhere(False)


class Attempt(NamedTuple):
    """One rung's work on some units. `flagged` and `served`, which marks those that go no higher, are about these."""

    rung: Rung
    units: Tensor
    draws: Draws
    findings: list[Finding]
    flagged: Tensor
    served: Tensor


@torch.no_grad()
def climb(
    problem: Problem, rungs: Sequence[Rung], checks: Sequence[Check], noise: Noise
) -> Iterator[Attempt]:
    waiting: list[list[tuple[Tensor, Start | None]]] = [[] for _ in rungs]
    waiting[0].append((torch.arange(problem.units, device=problem.target.device), None))
    for level, rung in enumerate(rungs):
        for units, start in _regrouped(waiting[level], rung.units_at_once(problem)):
            for places, draws in rung.draws(problem.select(units), start, noise):
                higher, none = rungs[level + 1 :], draws.problem.everywhere(False)
                findings = examine(draws.problem, draws, checks, noise, lazily=bool(higher))
                failed, served = flagged(findings, none), ~none
                hopeless = flagged([item for item in findings if item.kind == "fault"], none)
                if higher:
                    unsure = ~hopeless & (failed if failed.all() else failed | rung.doubts(draws, noise))
                    suspect = flagged([item for item in findings if item.code == "far_mass"], none)
                    for later, queue in zip(higher, waiting[level + 1 :], strict=True):
                        # More proposals of q would only miss that mass again.
                        if (going := unsure & later.promising(draws) & ~(suspect & (not later.starts))).any():
                            handed = draws.handed_on(later.starts, suspect, noise) if later.starts else None
                            queue.append((units[places][going], handed and handed.select(going)))
                            served, unsure = served & ~going, unsure & ~going
                yield Attempt(rung, units[places], draws, findings, failed, served)


def _regrouped(queue: list[tuple[Tensor, Start | None]], size: int) -> Iterator[tuple[Tensor, Start | None]]:
    """In batches of the size that suits a rung. It empties the queue."""
    if not queue:
        return
    units, starts = torch.cat([units for units, _ in queue]), [start for _, start in queue if start]
    joined = [torch.cat(parts, int(parts[0].ndim > 1)) for parts in zip(*starts, strict=True)]
    queue.clear()
    for places in torch.arange(len(units), device=units.device).split(max(1, size)):
        yield units[places], Start(*joined).select(places) if joined else None
