"""Every check, for every structure of model. Each list has its cheapest first."""

from collections.abc import Callable, Iterable, Sequence

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.far_mass import far_mass
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.learned_parameters import learned_parameters
from inclusive_vi.checks.mixing import mixing
from inclusive_vi.checks.prior_conflict import prior_conflict
from inclusive_vi.checks.rounding import rounding
from inclusive_vi.checks.spikes import spikes
from inclusive_vi.checks.supports import supports
from inclusive_vi.checks.uncorrected import uncorrected
from inclusive_vi.checks.verdict import flagged
from inclusive_vi.checks.weights import weights
from inclusive_vi.checks.zero_density import zero_density
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise

Check = Callable[[Problem, Draws, Noise], Iterable[Finding]]

#: These evaluate nothing, so even uncorrected predictions afford them.
FREE: list[Check] = [weights, mixing, uncorrected, zero_density]
#: On every rung of the ladder, for new data too.
OF_DRAWS: list[Check] = [*FREE, spikes, far_mass]
#: On every rung, for the training data.
OF_DENSITY: list[Check] = [rounding]
#: Once for a fit, on the draws that it ends with.
OF_MODEL: list[Check] = [supports, learned_parameters, prior_conflict]


def examine(
    problem: Problem, draws: Draws, checks: Sequence[Check], noise: Noise, *, lazily: bool = False
) -> list[Finding]:
    """`lazily` stops once every unit has a problem."""
    findings = [Finding(name, reason, kind="skipped") for name, reason in problem.exempt.items()]
    for check in (check for check in checks if check.__name__ not in problem.exempt):
        if not (lazily and flagged(findings, problem.everywhere(False)).all()):
            findings += check(problem, draws, noise)
    return findings
