"""When correction by HMC stops, and which of its draws it keeps."""

from types import SimpleNamespace

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.checks.precision import Precision
from inclusive_vi.kernels.trajectories import Move, Phase
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.stopping import run_to_precision
from inclusive_vi.structures.shared_problem import SharedProblem

BUDGET = 4000


def normal(mean, variance):
    """Its q is a standard normal."""
    target = Target(ivi.models.Gaussian([mean], [[variance]]), Rows().schema())
    parts = Approximation(target, ivi.families.FullRankGaussian(), ivi.objectives.MSC(), torch.float64)
    return SharedProblem(parts, FullDensity(target, Rows()))


class Counted:
    """Chains whose error is known to fall with the root of their length."""

    calls, moves, steps, chains, capacity = 0, 0, 9, 128, 10**6
    policy, wanted_steps, retries = POLICY, torch.ones(1), True

    def __init__(self, error_at_budget, r_hat):
        self.error_at_budget, self.r_hat = error_at_budget, r_hat

    def select(self, units):
        return self

    def refit(self, states):
        return False

    def run(self, moves, most_calls):
        self.moves += min(moves, (most_calls - self.calls) // 10 + 1)
        self.calls = 10 * self.moves
        error = torch.tensor([self.error_at_budget * (BUDGET / self.calls) ** 0.5])
        found = Precision.of_independent(error, error.long(), 0.02, error, error[None] < 0)
        return SimpleNamespace(
            precision=found._replace(r_hat=torch.tensor([self.r_hat])), states=error[None, None]
        )


@pytest.mark.parametrize(
    ("error_at_budget", "r_hat", "passes", "most_spent"),
    [(0.025, 1.0, True, 1.01), (0.04, 1.0, True, 2.51), (0.05, 1.0, False, 1.01), (0.04, 1.06, False, 1.01)],
)
def test_the_budget_is_exceeded_only_where_that_should_pass(error_at_budget, r_hat, passes, most_spent):
    ((_, sampler, draws),) = run_to_precision(Counted(error_at_budget, r_hat), BUDGET)
    assert (not any(draws.precision.failures(POLICY))) == passes and sampler.calls <= most_spent * BUDGET


def numbering(capacity):
    """Four chains whose every draw is the number of its move."""
    problem = normal(0.0, 1.0)
    problem.target.compiles = False
    sampler = problem.sampler(torch.zeros(4, 1, 1).double(), Noise("numbers"), capacity)

    def move(retry):
        sampler.phase = Phase(torch.full((4, 1, 1), sampler.moves + 1.0).double(), None, None)
        return Move(torch.ones(4, 1), *torch.zeros(3, 4, 1).bool())

    sampler.move = move
    return sampler


@pytest.mark.parametrize("stretches", [(50,), (64,), (66,), (40, 60), (40, 80, 15), (275,), (100, 900)])
@torch.no_grad()
def test_a_long_run_fills_the_capacity_with_draws_from_all_over_it(stretches):
    sampler, moves = numbering(capacity=4 * 64), sum(stretches)
    kept = [sampler.run(stretch) for stretch in stretches][-1].states[:, 0, 0, 0]
    assert len(kept) == min(moves, 64)
    spacing = moves / len(kept)
    assert kept.diff().min() >= 1 and kept.diff().max() <= 2 * spacing
    assert (kept - spacing * torch.arange(1, len(kept) + 1)).abs().max() <= 2 * spacing


@torch.no_grad()
def test_chains_steered_by_a_wrong_guide_keep_the_exact_posterior():
    noise = Noise("guided")
    sampler = normal(0.0, 1.0).sampler(noise.normal((128, 1, 1)), noise, 10**5, normal(0.7, 2.0).density)
    sampler.settle(10**4)
    draws = sampler.run(100).states
    assert abs(draws.mean()) < 0.06 and abs(draws.std() - 1) < 0.05  # four Monte Carlo errors
