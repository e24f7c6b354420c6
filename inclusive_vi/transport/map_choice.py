"""Which map HMC runs behind: the one that it has, or one fitted to its chains' states."""

import copy
import math
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from inclusive_vi.families.conditional_maps import Conditional, Straightening, plan_blocks
from inclusive_vi.families.density import Transported
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.fisher_fit import States, fit_gaussians, mismatch, straighten, straighten_together
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_CLOSE_FIT, _WORTH_COUPLING, _LEAST_SAVING = 0.25, 0.6, 2.0
_MOST_STATES, _NUMBERS_IN_STATES = 1024, 2**19
_MOST_COUPLED, _MOST_COUPLING_ROOTS = 100, 12
# Nominal seconds for one chain: a compiled call, a map's coordinate, and a coupled map's factorisation.
_PER_CALL, _PER_COORDINATE, _PER_CUBED_EFFECT = 3e-6, 3e-8, 2e-10
_UNIT_STATES, _SHRINKAGE = 160, 2.0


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


class MapChoice(Protocol):
    """`present` is the map in use, with its mismatch at the latest states."""

    present: FittedMap

    def better(self, visited: Tensor, gain: float) -> FittedMap | None:
        """A map fitted to these points, (moves, chains, units, size), if it is clearly better on other chains'."""

    def select(self, units: Tensor) -> Self: ...


class Differentiable(Protocol):
    """What is needed here of a `Problem`."""

    target: Target

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def select(self, units: Tensor) -> Self: ...


class GaussianMaps:
    """A Gaussian over each unit's continuous coordinates, begun at these points, (chains, units, size)."""

    def __init__(self, problem: Differentiable, points: Tensor) -> None:
        self.problem, self.continuous = problem, problem.target.space.continuous_mask(points.device)
        self.gaussian = moment_match(points[..., self.continuous], _SHRINKAGE)
        self.present = self._fitted(self.gaussian, 0.0)

    def _fitted(self, gaussian: LocalGaussian, mismatch: float) -> FittedMap:
        return FittedMap(gaussian.among(self.continuous).density(), mismatch)

    def better(self, visited: Tensor, gain: float) -> FittedMap | None:
        if not self.continuous.any():
            return None
        points = _by_chain(visited, max(_UNIT_STATES, 4 * visited.shape[-1]))
        states = States(
            points[..., self.continuous], self.problem.with_gradient(points)[1][..., self.continuous]
        )
        held_out, seen = _split(states)
        fitted = fit_gaussians(seen)
        before, after = (mismatch(held_out, option.density()) for option in (self.gaussian, fitted))
        self.present = self.present._replace(mismatch=float(before.median()))
        if not (taken := after < gain * before).any():
            return None
        if fitted.factor.ndim < self.gaussian.factor.ndim:
            fitted = fitted._replace(factor=fitted.factor.diag_embed())
        self.gaussian = LocalGaussian(*(
            new.where(taken.view(-1, *[1] * (new.ndim - 1)), old)
            for new, old in zip(fitted, self.gaussian, strict=True)
        ))  # fmt: skip
        return self._fitted(self.gaussian, float(after.minimum(before).median()))

    def select(self, units: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen.problem, chosen.gaussian = self.problem.select(units), self.gaussian.select(units)
        chosen.present = self._fitted(chosen.gaussian, self.present.mismatch)
        return chosen


class ConditionalMaps:
    """For shared latents: maps that follow a hierarchy.

    Attributes:
        coupling_tries: How many more times a coupled map may be fitted, which takes a second or so.
    """

    def __init__(self, density: FullDensity, q: Transported, noise: Noise, coupling_tries: int) -> None:
        self.density, self.noise, self.coupling_tries = density, noise, coupling_tries
        self.present = FittedMap(q, 0.0)

    def better(self, visited: Tensor, gain: float) -> FittedMap | None:
        most = min(_MOST_STATES, max(256, _NUMBERS_IN_STATES // visited.shape[-1]))
        points = _by_chain(visited[:, :, 0], most)
        held_out, seen = _split(States(points, self.density.with_gradient(points)[1]).finite())
        found = float(mismatch(held_out, self.present.q)) if len(held_out.points) >= 8 else 0.0
        self.present = self.present._replace(mismatch=found)
        if found < _CLOSE_FIT:
            return None
        best = None
        with suppress(torch.linalg.LinAlgError):  # as when the chains of an improper posterior have run away
            if (fitted := self._by_blocks(seen, held_out)).burden < gain * self.present.burden:
                best = fitted
            best = self._coupled(seen, held_out, best or self.present) or best
        return best

    def select(self, units: Tensor) -> Self:
        return self

    def _by_blocks(self, seen: States, held_out: States) -> FittedMap:
        fitted = straighten(self.density, seen, self.noise)
        maps = fitted.maps(*plan_blocks(self.density.target.space))
        q = Transported(
            [part for part in maps if not isinstance(part, Conditional) or part.coefficients.any()]
        )
        return FittedMap(q, float(mismatch(held_out, q)), straightening=fitted)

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
        cost = 1 + _PER_CUBED_EFFECT * effects**3 / (_PER_CALL + compiled.seconds + _PER_COORDINATE * effects)
        fitted = FittedMap(q, float(mismatch(held_out, q)), cost)
        return fitted if _LEAST_SAVING * fitted.burden**2 < rival.burden**2 else None


def _by_chain(visited: Tensor, most: int) -> Tensor:
    """About so many of the points, each chain's together."""
    return visited[:: math.ceil(visited.shape[0] * visited.shape[1] / most)].transpose(0, 1).flatten(0, 1)


def _split(states: States) -> tuple[States, States]:
    """A fifth to judge by, and the rest to fit."""
    split = len(states.points) // 5
    return States(*(part[:split] for part in states)), States(*(part[split:] for part in states))
