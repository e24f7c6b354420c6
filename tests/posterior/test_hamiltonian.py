"""When correction by HMC stops, on chains whose error is known to fall with the root of their length."""

from types import SimpleNamespace

import pytest

from inclusive_vi.posterior import hamiltonian
from inclusive_vi.posterior.checks import ChainCheck

BUDGET = 4000


class Counted:
    steps, calls, moves = 9.5, 0, 0
    density = SimpleNamespace(target=SimpleNamespace(space=None))

    def warm_up(self, most_calls):
        pass

    def run(self, moves, most_calls):
        self.moves += min(moves, (most_calls - self.calls) // 10 + 1)
        self.calls = 10 * self.moves
        return self.calls


@pytest.mark.parametrize(
    ("error_at_budget", "r_hat", "passes", "most_spent"),
    [(0.025, 1.0, True, 1.01), (0.04, 1.0, True, 2.51), (0.05, 1.0, False, 1.01), (0.04, 1.06, False, 1.01)],
)
def test_the_budget_is_exceeded_only_where_that_should_pass(
    monkeypatch, error_at_budget, r_hat, passes, most_spent
):
    def check(calls, space):
        return ChainCheck(error_at_budget * (BUDGET / calls) ** 0.5, 0.02, "x", 100.0, r_hat, False, 0.0)

    monkeypatch.setattr(hamiltonian, "check_chains", check)
    calls, verdict = hamiltonian.sample_until_sure(Counted(), BUDGET)
    assert (not verdict.problems) == passes and calls <= most_spent * BUDGET
