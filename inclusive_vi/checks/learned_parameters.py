"""Whether the model's own parameters were trained to the end."""

from collections.abc import Iterator

from inclusive_vi.checks.draws import Draws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise


def learned_parameters(problem: Problem, draws: Draws, noise: Noise) -> Iterator[Finding]:
    if not problem.settled:
        yield Finding(
            "learned_parameters",
            "The model's own parameters had not settled, and the posterior is conditional on where they stopped. "
            "Raise max_steps or learning_rate, or start them nearer.",
        )
