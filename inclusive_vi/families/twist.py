"""A potential of one step's state, and a state's distribution tilted by one."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.modelling.series.state_algebra import Algebra, DiagonalAlgebra, algebra_for
from inclusive_vi.modelling.series.state_distributions import (
    StateClasses,
    StateContinuous,
    StateDistribution,
    StateNormal,
    StateSwitching,
    join_regime,
    split_regime,
    sum_entries,
)

_TAIL = (
    1.5  # noise n becomes _TAIL sinh(n / _TAIL), whose tails are about those of Student's t with 5 degrees
)


class Proposal(NamedTuple):
    """q(z) = prior(z) exp(log_twist(z) - log_normaliser). `normal` is q itself, if it is normal."""

    draw: Callable[[Tensor], Tensor]
    log_twist: Callable[[Tensor], Tensor]
    log_normaliser: Tensor
    normal: StateNormal | None = None


class Twist(NamedTuple):
    """log psi(z) = slope' d - d' precision d / 2, where d = z - centre. For one step, or for all steps.

    A precision with the shape of the slope is diagonal. A discrete state or a regime has `logits`, one a class.
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    logits: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Twist":
        return Twist(*(function(part) for part in self if part is not None))

    def at(self, index: int | slice) -> "Twist":
        return self.map(lambda part: part[index])

    def by_step(self) -> list["Twist"]:
        """One `unbind` has a far cheaper gradient than many slices."""
        parts = [part.unbind() for part in self if part is not None]
        return [Twist(*step) for step in zip(*parts, strict=True)]

    def algebra(self, shape: tuple[int, ...]) -> Algebra:
        return algebra_for(shape, dense=self.precision.ndim > self.slope.ndim)

    def log(self, algebra: Algebra, state: Tensor) -> Tensor:
        gap = state - self.centre
        return algebra.dot(gap, self.slope.sub(algebra.apply(self.precision, gap), alpha=0.5))

    def tilt(self, prior: StateDistribution) -> Proposal:
        if isinstance(prior, StateClasses):
            return self._tilt_classes(prior)
        if isinstance(prior, StateContinuous):
            return self._tilt_continuous(prior)
        if isinstance(prior, StateSwitching):
            return self._tilt_switching(prior)
        normal, log_normaliser = self.tilt_normal(prior)
        return Proposal(
            normal.draw, partial(self.log, self.algebra(prior.algebra.shape)), log_normaliser, normal
        )

    def tilt_normal(self, prior: StateNormal) -> tuple[StateNormal, Tensor]:
        """With the log normaliser. The result's root is not triangular."""
        algebra, precision = self.algebra(prior.algebra.shape), self.precision
        if not isinstance(algebra, DiagonalAlgebra):
            prior = prior.dense()
        elif not isinstance(prior.algebra, DiagonalAlgebra):
            algebra, precision = prior.algebra, precision.diag_embed()
        shrink = algebra.invert(algebra.root(algebra.plus_identity(algebra.sandwich(prior.root, precision))))
        factor = algebra.times(prior.root, algebra.transpose(shrink))
        gap = prior.mean - self.centre
        gradient = self.slope - algebra.apply(precision, gap)
        move = algebra.apply(algebra.times(factor, algebra.transpose(factor)), gradient)
        twice = algebra.dot(gap, self.slope) + algebra.dot(gap + move, gradient)
        return StateNormal(algebra, prior.mean + move, factor), algebra.log_determinant(shrink).add(
            twice, alpha=0.5
        )

    def _tilt_classes(self, prior: StateClasses) -> Proposal:
        assert self.logits is not None
        logits = prior.logits + self.logits
        normaliser = logits.logsumexp(-1)
        draw = StateClasses(logits - normaliser[..., None], prior.axes).draw
        return Proposal(
            draw, StateClasses(self.logits, prior.axes).log_prob, sum_entries(normaliser, prior.axes)
        )

    def _tilt_continuous(self, prior: StateContinuous) -> Proposal:
        """The tilted stand-in, with heavy tails. The twist is then whatever accounts for the difference."""
        (algebra, mean, factor), log_normaliser = self.tilt_normal(prior.stand_in)
        normal = StateNormal(algebra, mean, algebra.root(algebra.times(factor, algebra.transpose(factor))))

        def log_twist(state: Tensor) -> Tensor:
            free, log_jacobian = prior.unconstrain(state)
            white = algebra.apply(algebra.invert(normal.root), free - mean) / _TAIL
            terms = (_TAIL * white.asinh()).square() + white.square().log1p() + math.log(2 * math.pi)
            log_q = (
                -0.5 * sum_entries(terms, algebra.axes) - algebra.log_determinant(normal.root) - log_jacobian
            )
            return log_q + log_normaliser - prior.log_prob(state)

        return Proposal(
            lambda noise: prior.constrain(normal.draw(_TAIL * (noise / _TAIL).sinh())),
            log_twist,
            log_normaliser,
        )

    def _tilt_switching(self, prior: StateSwitching) -> Proposal:
        """Each regime is weighed by how well the states that it leads to suit the potential."""
        assert self.logits is not None
        logits = prior.regimes.logits
        every = torch.arange(logits.shape[-1], device=logits.device).expand(logits.shape).movedim(-1, 0)
        suits = self.tilt(prior.given(every)).log_normaliser
        suits = suits.expand(torch.broadcast_shapes(suits.shape, every.shape)).movedim(0, -1)
        regimes = self._replace(logits=self.logits + suits).tilt(prior.regimes)

        def draw(noise: Tensor) -> Tensor:
            moves, choice = split_regime(noise, prior.shape)
            regime = regimes.draw(choice)
            return join_regime(self.tilt(prior.given(regime)).draw(moves), regime)

        def log_twist(value: Tensor) -> Tensor:
            state, regime = split_regime(value, prior.shape)
            given = self.tilt(prior.given(regime))
            return regimes.log_twist(regime) + given.log_twist(state) - given.log_normaliser

        return Proposal(draw, log_twist, regimes.log_normaliser)
