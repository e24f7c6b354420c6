"""Which map HMC runs behind: the one that it has, or one fitted to its chains' states."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.correction.budget import coupling_cost
from inclusive_vi.families.conditional_maps import Conditional, Straightening, plan_blocks
from inclusive_vi.families.density import Transported
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.fisher_fit import States, mismatch, straighten, straighten_together

_CLOSE_FIT, _WORTH_COUPLING, _LEAST_SAVING = 0.25, 0.6, 2.0
_MOST_STATES, _NUMBERS_IN_STATES = 1024, 2**19
_MOST_COUPLED, _MOST_COUPLING_ROOTS = 100, 12


class FittedMap(NamedTuple):
    """
    Attributes:
        cost: Of a gradient behind it, where the usual is one.
        straightening: What it was made from, if the conditional family can hold it.
    """

    q: Transported
    mismatch: float
    cost: float = 1.0
    straightening: Straightening | None = None

    @property
    def burden(self) -> float:
        """The work for an effective draw grows about as the square of this."""
        return self.mismatch * math.sqrt(self.cost)


class MapChoice:
    """
    Attributes:
        present: The map in use, with its mismatch at the latest states.
        coupling_tries: How many more times a coupled map may be fitted, which takes a second or so.
    """

    def __init__(self, density: FullDensity, q: Transported, noise: Noise, coupling_tries: int) -> None:
        self.density, self.noise, self.coupling_tries = density, noise, coupling_tries
        self.present = FittedMap(q, 0.0)

    def better(self, visited: Tensor, gain: float) -> FittedMap | None:
        """A map fitted to these points, (moves, chains, size), if it is clearly better on other chains'."""
        held_out, seen = self._states(visited)
        found = mismatch(held_out, self.present.q) if len(held_out.points) >= 8 else 0.0
        self.present = self.present._replace(mismatch=found)
        if found < _CLOSE_FIT:
            return None
        best = None
        with suppress(torch.linalg.LinAlgError):  # as when the chains of an improper posterior have run away
            if (fitted := self._by_blocks(seen, held_out)).burden < gain * self.present.burden:
                best = fitted
            best = self._coupled(seen, held_out, best or self.present) or best
        return best

    def _states(self, visited: Tensor) -> tuple[States, States]:
        moves, chains, size = visited.shape
        most = min(_MOST_STATES, max(256, _NUMBERS_IN_STATES // size))
        visited = visited[:: math.ceil(moves * chains / most)].transpose(0, 1).flatten(0, 1)
        states = States(visited, self.density.with_gradient(visited)[1]).finite()
        split = len(states.points) // 5
        return States(*(part[:split] for part in states)), States(*(part[split:] for part in states))

    def _by_blocks(self, seen: States, held_out: States) -> FittedMap:
        fitted = straighten(self.density, seen, self.noise)
        maps = fitted.maps(*plan_blocks(self.density.target.space))
        q = Transported(
            [part for part in maps if not isinstance(part, Conditional) or part.coefficients.any()]
        )
        return FittedMap(q, mismatch(held_out, q), straightening=fitted)

    def _coupled(self, seen: States, held_out: States, rival: FittedMap) -> FittedMap | None:
        space = self.density.target.space
        roots, blocks = plan_blocks(space)
        effects = space.size - len(roots)
        suitable = blocks and 0 < len(roots) <= _MOST_COUPLING_ROOTS and effects <= _MOST_COUPLED
        if not (suitable and self.coupling_tries and (rival.mismatch > _WORTH_COUPLING or rival.cost > 1)):
            return None
        compiled = self.density.compile(seen.points)
        if compiled is None:
            return None
        self.coupling_tries -= 1
        q = straighten_together(self.density, seen)
        fitted = FittedMap(q, mismatch(held_out, q), coupling_cost(compiled.seconds, effects))
        return fitted if _LEAST_SAVING * fitted.burden**2 < rival.burden**2 else None
