"""How much work correction may do. A fit that passes its checks early uses little of it."""

from dataclasses import dataclass

from inclusive_vi.modelling.cost import Cost
from inclusive_vi.policy import POLICY

# Nominal seconds: a compiled call with its share of a move, and the map's part in it.
_COMPILED_CALL, _PER_COORDINATE = 1e-4, 3e-8


@dataclass(frozen=True)
class Budget:
    """
    Attributes:
        capacity: The most draws to keep.
        first_draws: Independent proposals to begin with.
        most_draws: Independent proposals in all.
        chains: For HMC.
        most_calls: Gradient evaluations for HMC.
        spare_calls: Those that may go on figures that need not pass, such as the sd of an entry with heavy tails.
    """

    capacity: int
    first_draws: int
    most_draws: int
    chains: int
    most_calls: int
    spare_calls: int

    @property
    def affords_hmc(self) -> bool:
        return self.most_calls >= POLICY.fewest_calls


def plan_budget(cost: Cost, size: int, compiled_seconds: float | None = None) -> Budget:
    """`compiled_seconds` are those of one draw's gradient, if the density is compiled."""
    per_draw = min(cost.per_draw, compiled_seconds or cost.per_draw)
    capacity = max(4096, min(64_000, POLICY.stored_numbers // size))
    most_draws = min(capacity, max(256, int(POLICY.all_weighing / per_draw)))
    first_draws = min(most_draws, max(5120, min(12_800, int(POLICY.first_weighing / cost.per_draw))))
    most_draws = max(most_draws, min(POLICY.enough_draws, int(POLICY.long_weighing / per_draw)))
    overhead, seconds = cost.of_gradient(0), POLICY.hmc_seconds
    per_chain = cost.of_gradient(1) - overhead
    if compiled_seconds is not None:
        overhead, per_chain = _COMPILED_CALL, compiled_seconds + _PER_COORDINATE * size
        seconds = min(POLICY.hmc_seconds, POLICY.quick_hmc_seconds + size)
        seconds = min(max(seconds, POLICY.enough_calls * 32 * per_chain), POLICY.long_hmc_seconds)
    # Chains are nearly free for as long as a call's overhead outweighs its arithmetic. Each has to be warmed up.
    chains = next((count for count in (128, 64) if count * per_chain < overhead), 32)
    most_calls = min(POLICY.most_calls, int(seconds / (overhead + chains * per_chain)))
    return Budget(
        capacity,
        first_draws,
        most_draws,
        chains,
        most_calls,
        int(POLICY.spare_seconds / (overhead + chains * per_chain)),
    )
