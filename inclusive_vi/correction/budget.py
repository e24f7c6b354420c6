"""How much work correction may do. A fit that passes its checks early uses little of it."""

from dataclasses import dataclass

from inclusive_vi.modelling.cost import Cost

# In the nominal seconds of `Cost`.
_FIRST_WEIGHING, _ALL_WEIGHING, _HAMILTONIAN = 0.5, 30.0, 90.0
# On a very long table, good proposals may use this many seconds to reach the draws that a verdict takes.
_LONG_WEIGHING, _ENOUGH_DRAWS = 1800.0, 4096
_STORED_NUMBERS = 4 * 10**6
_MOST_CALLS, _FEWEST_CALLS = 40_000, 400


@dataclass(frozen=True)
class Budget:
    """
    Attributes:
        capacity: The most draws to keep.
        first_draws: Independent proposals to begin with.
        most_draws: Independent proposals in all.
        chains: For HMC.
        most_calls: Gradient evaluations for HMC.
    """

    capacity: int
    first_draws: int
    most_draws: int
    chains: int
    most_calls: int

    @property
    def affords_hmc(self) -> bool:
        return self.most_calls >= _FEWEST_CALLS


def plan_budget(cost: Cost, size: int) -> Budget:
    capacity = max(4096, min(64_000, _STORED_NUMBERS // size))
    most_draws = min(capacity, max(256, int(_ALL_WEIGHING / cost.per_draw)))
    first_draws = min(most_draws, max(5120, min(12_800, int(_FIRST_WEIGHING / cost.per_draw))))
    most_draws = max(most_draws, min(_ENOUGH_DRAWS, int(_LONG_WEIGHING / cost.per_draw)))
    # Chains are nearly free for as long as a call's overhead outweighs its arithmetic.
    chains = next((count for count in (128, 64) if count * cost.per_draw < 2 * cost.per_call), 32)
    most_calls = min(_MOST_CALLS, int(_HAMILTONIAN / cost.of_gradient(chains)))
    return Budget(capacity, first_draws, most_draws, chains, most_calls)
