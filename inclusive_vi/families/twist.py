"""A Gaussian potential, and a normal distribution tilted by one."""

from typing import NamedTuple

from torch import Tensor

from inclusive_vi.modelling.series.state_algebra import Algebra, StateNormal


class Proposal(NamedTuple):
    """prior(z) psi(z) / normaliser, which is N(mean, factor factor')."""

    prior: StateNormal
    mean: Tensor
    factor: Tensor
    log_normaliser: Tensor


class Twist(NamedTuple):
    """log psi(z) = slope' d - d' precision d / 2, where d = z - centre. For one step, or for all steps."""

    centre: Tensor
    slope: Tensor
    precision: Tensor

    def log(self, algebra: Algebra, state: Tensor) -> Tensor:
        gap = state - self.centre
        return algebra.dot(gap, self.slope.sub(algebra.apply(self.precision, gap), alpha=0.5))

    def tilt(self, algebra: Algebra, prior: StateNormal) -> Proposal:
        shrink = algebra.invert(
            algebra.root(algebra.plus_identity(algebra.sandwich(prior.root, self.precision)))
        )
        factor = algebra.times(prior.root, algebra.transpose(shrink))
        gap = prior.mean - self.centre
        gradient = self.slope - algebra.apply(self.precision, gap)
        move = algebra.apply(algebra.times(factor, algebra.transpose(factor)), gradient)
        twice = algebra.dot(gap, self.slope) + algebra.dot(gap + move, gradient)
        return Proposal(
            prior, prior.mean + move, factor, algebra.log_determinant(shrink).add(twice, alpha=0.5)
        )

    def by_step(self) -> list["Twist"]:
        return [Twist(*parts) for parts in zip(*(part.unbind() for part in self), strict=True)]
