"""The verdict on a fit, and the flags on its units. Nothing else decides what is trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from inclusive_vi.checks.finding import Finding


@dataclass(frozen=True)
class Diagnostics:
    """Whether the answer can be trusted, and the figures behind that.

    Attributes:
        trusted: False whenever a mean may be off by a tenth of an sd, or an sd by a tenth.
        pareto_k: The tail of q's importance weights. Under 0.5 is good; over 0.7, q alone is a poor guide.
        acceptance: The share of q's proposals that independent Metropolis accepts.
        messages: What went wrong and what to try, then what else is worth knowing.
        correction: What made the draws: "imh", "mixture", "hmc" or "none", or a method of the model's kind.
        ess: The smallest effective sample size of any latent's mean.
        r_hat: The worst disagreement between chains; 1 is none.
        divergences: The share of HMC trajectories that diverged.
        modes: How many separate modes the warm start's several starts reached.
        prior_conflict: Which priors fight the data, in words, or None if none was found to. It is about the
            model and not the calculation, so it plays no part in `trusted`.
        trusted_with: For per-row latents, where `trusted` is about the encoder alone: the cheapest `correct` of
            `predict` whose answers can be trusted. It is "none", "importance", "hmc" or "auto", or None if none was
            found.
        notes: Those of `messages` that are not problems.
        not_checked: By its name, why a check does not apply to this fit.
    """

    trusted: bool
    pareto_k: float
    acceptance: float
    messages: list[str] = field(default_factory=list)
    correction: str = "none"
    ess: float | None = None
    r_hat: float | None = None
    divergences: float | None = None
    modes: int | None = None
    prior_conflict: str | None = None
    trusted_with: str | None = None
    notes: list[str] = field(default_factory=list)
    not_checked: dict[str, str] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        if self.trusted:
            return "Trusted: every check passed."
        if self.trusted_with:
            return f"NOT TRUSTED without correction. Trusted with correct='{self.trusted_with}'."
        return "NOT TRUSTED: the means and intervals may be wrong."

    def __str__(self) -> str:
        lines = [self.verdict, self.prior_conflict, *(f"- {message}" for message in self.messages)]
        return "\n".join(filter(None, lines))


def verdict(
    findings: Sequence[Finding], pareto_k: float = math.nan, acceptance: float = math.nan, **figures: Any
) -> Diagnostics:
    def texts(*kinds: str) -> list[str]:
        return list(dict.fromkeys(finding.text for finding in findings if finding.kind in kinds))

    problems, notes = texts("fault") + texts("problem"), texts("note")
    return Diagnostics(
        trusted=not problems,
        pareto_k=pareto_k,
        acceptance=acceptance,
        messages=problems + notes,
        prior_conflict=next(iter(texts("conflict")), None),
        notes=notes,
        not_checked={finding.code: finding.text for finding in findings if finding.kind == "skipped"},
        **figures,
    )


def flagged(findings: Sequence[Finding], none: Tensor) -> Tensor:
    """Which units have a problem. `none` is False for each."""
    for finding in findings:
        if finding.is_problem:
            none = none | (True if finding.units is None else finding.units)
    return none
