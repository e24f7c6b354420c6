"""How much work correction may do. A fit that passes its checks early uses little of it."""

from dataclasses import dataclass

from inclusive_vi.modelling.cost import Cost

# In the nominal seconds of `Cost`.
_FIRST_WEIGHING, _ALL_WEIGHING, _HAMILTONIAN = 0.5, 30.0, 90.0
# On a very long table, good proposals may use this many seconds to reach the draws that a verdict takes.
_LONG_WEIGHING, _ENOUGH_DRAWS = 1800.0, 4096
_SPARE = 1.5
_STORED_NUMBERS = 4 * 10**6
_MOST_CALLS, _FEWEST_CALLS = 400_000, 400
# A compiled call with its share of a move, and the map's part in it. A costly one may take longer to reach enough.
_COMPILED_CALL, _PER_COORDINATE = 1e-4, 3e-8
_PER_CUBED_EFFECT = 2e-10  # of a coupled map's factorisation and its gradient
_QUICK_HAMILTONIAN, _LONG_HAMILTONIAN, _ENOUGH_CALLS = 6.0, 600.0, 8000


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
        return self.most_calls >= _FEWEST_CALLS


def plan_budget(cost: Cost, size: int, compiled_seconds: float | None = None) -> Budget:
    """`compiled_seconds` are those of one draw's gradient, if the density is compiled."""
    per_draw = min(cost.per_draw, compiled_seconds or cost.per_draw)
    capacity = max(4096, min(64_000, _STORED_NUMBERS // size))
    most_draws = min(capacity, max(256, int(_ALL_WEIGHING / per_draw)))
    first_draws = min(most_draws, max(5120, min(12_800, int(_FIRST_WEIGHING / cost.per_draw))))
    most_draws = max(most_draws, min(_ENOUGH_DRAWS, int(_LONG_WEIGHING / per_draw)))
    overhead, per_chain, seconds = (
        cost.of_gradient(0),
        cost.of_gradient(1) - cost.of_gradient(0),
        _HAMILTONIAN,
    )
    if compiled_seconds is not None:
        overhead, per_chain = _COMPILED_CALL, compiled_seconds + _PER_COORDINATE * size
        seconds = min(_HAMILTONIAN, _QUICK_HAMILTONIAN + size)
        seconds = min(max(seconds, _ENOUGH_CALLS * 32 * per_chain), _LONG_HAMILTONIAN)
    # Chains are nearly free for as long as a call's overhead outweighs its arithmetic. Each has to be warmed up.
    chains = next((count for count in (128, 64) if count * per_chain < overhead), 32)
    most_calls = min(_MOST_CALLS, int(seconds / (overhead + chains * per_chain)))
    return Budget(
        capacity, first_draws, most_draws, chains, most_calls, int(_SPARE / (overhead + chains * per_chain))
    )


def coupling_cost(compiled_seconds: float, effects: int) -> float:
    """How many usual calls one behind a coupled map is worth."""
    usual = _COMPILED_CALL / 32 + compiled_seconds + _PER_COORDINATE * effects
    return 1 + _PER_CUBED_EFFECT * effects**3 / usual
