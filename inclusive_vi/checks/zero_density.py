"""Whether q's own draws lie where the posterior has no density. Their means and sds may be right all the same."""

from collections.abc import Iterator

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise


def zero_density(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if draws.method != "none" or draws.weights is None:
        return
    shares = draws.weights.log.isneginf().double().mean(0)
    if (at_fault := shares > problem.policy.most_impossible).any():
        yield Finding(
            "zero_density",
            f"Without correction, {shares.max():.0%} of the draws lie where the density is zero or NaN. Set correction "
            "to 'auto', or declare that bound as the latent's support.",
            at_fault,
        )
