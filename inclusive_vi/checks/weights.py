"""Whether independent proposals cover the posterior, by their importance weights."""

from collections.abc import Iterator

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding, worst_unit
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise


def weights(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if draws.weights is None:
        return
    policy, count, effective = problem.policy, len(draws.weights.log), draws.weights.effective_size
    uneven = effective <= max(policy.least_effective_share * count, policy.fewest_effective)
    if (uneven := uneven if uneven.all() else uneven | draws.tail_beyond(policy.pareto_limit)).any():
        unit = worst_unit(uneven, -effective)
        yield Finding(
            "weights",
            f"q misses part of the posterior (k-hat {draws.pareto_k[unit]:.2f}; {count:,} draws are worth "
            f"{effective[unit]:,.0f}). Try correction 'auto', more updates, or a richer family such as a flow.",
            uneven,
        )
