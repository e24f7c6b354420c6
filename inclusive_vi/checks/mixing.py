"""Whether the draws are many enough, and their chains sound, to pin down every mean and sd."""

from collections.abc import Iterator

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise

_MOST_NAMED = 5


def mixing(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    found = draws.precision
    diverging, unmixed, imprecise = found.failures(problem.policy)
    if diverging.any():
        unit = worst_unit(diverging, found.divergences)
        yield Finding(
            "divergences",
            f"{found.divergences[unit]:.2%} of HMC trajectories diverged even with a smaller step, most of all at "
            f"extreme values of {problem.coordinate(unit, int(found.narrow[unit]))}, so a narrow part of the "
            "posterior may be missed. Try a firmer prior there.",
            diverging,
        )
    if unmixed.any():
        unit = worst_unit(unmixed, found.r_hat)
        yield Finding(
            "agreement",
            f"The chains {'are still drifting in' if found.drifting[unit] else 'disagree about'} "
            f"{problem.coordinate(unit, int(found.unmixed[unit]))} (R-hat {found.r_hat[unit]:.2f}). The posterior may "
            f"be improper, have several modes or be strongly curved. {problem.advice}",
            unmixed,
        )
    if imprecise.any():
        unit = worst_unit(imprecise, found.error)
        yield Finding(
            "monte_carlo_error",
            f"The mean or sd of {problem.entry(unit, int(found.worst[unit]))} is uncertain by {found.error[unit]:.1%} "
            f"of its sd, and the limit is {problem.policy.largest_error:.0%}. Its tails may be too heavy for an sd "
            f"to exist, or the chains too slow. {problem.advice}",
            imprecise,
        )
    if (marked := found.marked.any(-1) & ~(diverging | unmixed | imprecise)).any():
        unit = worst_unit(marked, found.error)
        entries = found.marked[unit].nonzero()[:, 0].tolist()
        listed = ", ".join(problem.entry(unit, index) for index in entries[:_MOST_NAMED])
        more = f" and {len(entries) - _MOST_NAMED:,} more" * (len(entries) > _MOST_NAMED)
        text = (
            f"The tails of {listed}{more} are too heavy for a mean or sd to be reliable. Use their quantiles."
        )
        yield Finding("heavy_tails", text, marked, "note")
