"""When correction by HMC stops, and which of its draws it keeps."""

from types import SimpleNamespace

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.correction import hamiltonian, until_sure
from inclusive_vi.correction.chain_checks import ChainCheck
from inclusive_vi.correction.hamiltonian import HamiltonianSampler
from inclusive_vi.kernels.trajectories import Move, Phase
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian

BUDGET = 4000


class Counted:
    """Chains whose error is known to fall with the root of their length."""

    calls, moves, steps, chains, capacity = 0, 0, 9, 128, 10**6
    density = SimpleNamespace(target=SimpleNamespace(results=None))

    def warm_up(self, most_calls):
        pass

    settle = refit = warm_up

    def run(self, moves, most_calls):
        self.moves += min(moves, (most_calls - self.calls) // 10 + 1)
        self.calls = 10 * self.moves
        return SimpleNamespace(calls=self.calls, points=None)


@pytest.mark.parametrize(
    ("error_at_budget", "r_hat", "passes", "most_spent"),
    [(0.025, 1.0, True, 1.01), (0.04, 1.0, True, 2.51), (0.05, 1.0, False, 1.01), (0.04, 1.06, False, 1.01)],
)
def test_the_budget_is_exceeded_only_where_that_should_pass(
    monkeypatch, error_at_budget, r_hat, passes, most_spent
):
    def check(chains, space, by_quantiles):
        return ChainCheck(
            error_at_budget * (BUDGET / chains.calls) ** 0.5, 0.02, "x", 100.0, r_hat, False, 0.0
        )

    monkeypatch.setattr(until_sure, "check_chains", check)
    chains, verdict = until_sure.sample_until_sure(Counted(), BUDGET)
    assert (not verdict.problems) == passes and chains.calls <= most_spent * BUDGET


class Numbering(hamiltonian.HamiltonianSampler):
    """Four chains whose every draw is the number of its move."""

    def __init__(self, capacity):
        self.q = SimpleNamespace(push=lambda white: (white, None))
        self.capacity, self.calls, self.step_size, self.duration = capacity, 0, 0.1, 1.0
        self.discard()

    def _move(self):
        self.phase = Phase(torch.full((4, 1), self.moves + 1.0), None, None)
        return Move(torch.ones(4), torch.ones(4), torch.zeros(4), torch.zeros(4))


@pytest.mark.parametrize("stretches", [(50,), (64,), (66,), (40, 60), (40, 80, 15), (275,), (100, 900)])
def test_a_long_run_fills_the_capacity_with_draws_from_all_over_it(stretches):
    sampler, moves = Numbering(capacity=4 * 64), sum(stretches)
    kept = [sampler.run(stretch) for stretch in stretches][-1].points[:, 0, 0]
    assert len(kept) == min(moves, 64)
    spacing = moves / len(kept)
    assert kept.diff().min() >= 1 and kept.diff().max() <= 2 * spacing
    assert (kept - spacing * torch.arange(1, len(kept) + 1)).abs().max() <= 2 * spacing


def test_chains_steered_by_a_wrong_guide_keep_the_exact_posterior():
    def density(mean, variance):
        rows = Rows()
        return FullDensity(Target(ivi.models.Gaussian([mean], [[variance]]), rows.schema()).double(), rows)

    noise, q = Noise("guided"), LocalGaussian(torch.zeros(1).double(), torch.eye(1).double()).density()
    sampler = HamiltonianSampler(
        density(0.0, 1.0), q, noise.normal((128, 1)), noise, 10**5, density(0.7, 2.0)
    )
    sampler.settle(10**4)
    draws = sampler.run(100).draws
    assert abs(draws.mean()) < 0.06 and abs(draws.std() - 1) < 0.05  # four Monte Carlo errors
