"""The distribution of one step's state, in the four forms that particle methods treat differently.

Each has `log_prob(state)` and `draw(noise)`, where the noise is standard normal and has the state's shape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
    Transform,
    biject_to,
    constraints,
)
from torch.nn.functional import logsigmoid

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.series.state_algebra import Algebra, DiagonalAlgebra, algebra_for
from inclusive_vi.randomness import choose


class Returned:
    """A distribution from a model's method, which was given states with the axes `leading` joined into one."""

    def __init__(self, distribution: Distribution, leading: tuple[int, ...] | None) -> None:
        while isinstance(distribution, Independent):  # entries are summed here, and some may be missing
            distribution = distribution.base_dist
        self.distribution, self.leading = distribution, leading

    def unflatten(self, parameter: Tensor, own_axes: int) -> Tensor:
        if self.leading is None or parameter.ndim <= own_axes:
            return parameter
        return parameter[0] if len(parameter) == 1 else parameter.unflatten(0, self.leading)

    def apply(self, function: Callable[[Tensor], Tensor], value: Tensor, own_axes: int) -> Tensor:
        if self.leading is None:
            return function(value)
        return function(flatten(value, self.leading, own_axes)).unflatten(0, self.leading)

    def sample(self, shape: tuple[int, ...], own_axes: int) -> Tensor:
        """By torch's global generator."""
        own = shape[len(shape) - own_axes :]
        flat = shape if self.leading is None else (math.prod(self.leading), *own)
        batch = flat[: len(flat) - len(self.distribution.event_shape)]
        return self.distribution.expand(batch).sample().reshape(shape)


def flatten(value: Tensor, leading: tuple[int, ...], own_axes: int) -> Tensor:
    own = value.shape[value.ndim - own_axes :]
    return value.expand((*leading, *own)).reshape((-1, *own))


def sum_entries(terms: Tensor, axes: int) -> Tensor:
    return terms.sum(tuple(range(-axes, 0))) if axes else terms


class StateNormal(NamedTuple):
    """N(mean, root root'). The root only broadcasts against the mean, so a constant one stays small."""

    algebra: Algebra
    mean: Tensor
    root: Tensor

    def log_prob(self, value: Tensor) -> Tensor:
        algebra = self.algebra
        white = algebra.apply(algebra.invert(self.root), value - self.mean)
        constant = algebra.log_determinant(self.root) + 0.5 * math.log(2 * math.pi) * algebra.size
        return -0.5 * algebra.dot(white, white) - constant

    def draw(self, noise: Tensor) -> Tensor:
        return self.mean + self.algebra.apply(self.root, noise)

    def dense(self) -> "StateNormal":
        if not isinstance(self.algebra, DiagonalAlgebra):
            return self
        return StateNormal(algebra_for(self.algebra.shape, dense=True), self.mean, self.root.diag_embed())


class StateClasses(NamedTuple):
    """Independent entries, each one of the classes on the last axis of `logits`, which are normalised."""

    logits: Tensor
    axes: int

    def log_prob(self, value: Tensor) -> Tensor:
        logits, index = torch.broadcast_tensors(self.logits, value.long()[..., None])
        return sum_entries(logits.gather(-1, index[..., :1])[..., 0], self.axes)

    def draw(self, noise: Tensor) -> Tensor:
        return choose(self.logits.expand(*noise.shape, -1).movedim(-1, 0), noise).to(noise.dtype)


class StateContinuous(NamedTuple):
    """Any other continuous distribution. `stand_in` resembles it before `transform` maps it to its support."""

    returned: Returned
    transform: Transform
    stand_in: StateNormal

    def log_prob(self, value: Tensor) -> Tensor:
        distribution, axes = self.returned.distribution, self.stand_in.algebra.axes
        terms = self.returned.apply(distribution.log_prob, value, axes)
        return sum_entries(terms, axes - len(distribution.event_shape))

    def draw(self, noise: Tensor) -> Tensor:
        """By torch's global generator, since the noise cannot be turned into every distribution."""
        return self.returned.sample(noise.shape, self.stand_in.algebra.axes).to(noise)

    def constrain(self, free: Tensor) -> Tensor:
        return self.returned.apply(self.transform, free, self.stand_in.algebra.axes)

    def unconstrain(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """With the log Jacobian of `constrain` there."""
        transform, axes = self.transform, self.stand_in.algebra.axes
        free = self.returned.apply(transform.inv, value, axes)
        terms = self.returned.apply(lambda at: transform.log_abs_det_jacobian(at, transform(at)), free, axes)
        return free, sum_entries(terms, axes)


class StateSwitching(NamedTuple):
    """A regime, and a continuous state of this `shape` that is `given` it. The regime is the last entry."""

    regimes: StateClasses
    given: Callable[[Tensor], "StateDistribution"]
    shape: tuple[int, ...]

    def log_prob(self, value: Tensor) -> Tensor:
        state, regime = split_regime(value, self.shape)
        return self.regimes.log_prob(regime) + self.given(regime).log_prob(state)

    def draw(self, noise: Tensor) -> Tensor:
        moves, choice = split_regime(noise, self.shape)
        regime = self.regimes.draw(choice)
        return join_regime(self.given(regime).draw(moves), regime)


StateDistribution = StateNormal | StateClasses | StateContinuous | StateSwitching


def detached(prior: StateDistribution) -> StateDistribution:
    """One that was made under `no_grad` may still hold a model's parameters themselves, or call the model later."""
    if isinstance(prior, StateNormal):
        return prior._replace(mean=prior.mean.detach(), root=prior.root.detach())
    if isinstance(prior, StateClasses):
        return prior._replace(logits=prior.logits.detach())
    if isinstance(prior, StateContinuous):
        return prior._replace(stand_in=detached(prior.stand_in))  # type: ignore[arg-type]
    given = torch.no_grad()(prior.given)
    return prior._replace(regimes=detached(prior.regimes), given=lambda regime: detached(given(regime)))  # type: ignore[arg-type]


def split_regime(value: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    return value[..., :-1] if shape else value[..., 0], value[..., -1]


def join_regime(state: Tensor, regime: Tensor) -> Tensor:
    return torch.cat([state.reshape(*regime.shape, -1), regime[..., None]], -1)


def state_distribution(
    returned: Returned, shape: tuple[int, ...], like: Tensor, method: str
) -> StateNormal | StateClasses | StateContinuous:
    found, axes = returned.distribution, len(shape)

    def normal(mean: Tensor, root: Tensor, dense: bool = False) -> StateNormal:
        root = returned.unflatten(_unexpanded(root, axes + dense), axes + dense).to(like)
        root = root.expand((*root.shape[:-1], *shape)) if axes else root
        return StateNormal(algebra_for(shape, dense=dense), returned.unflatten(mean, axes).to(like), root)

    if isinstance(found, Normal):
        return normal(found.loc, found.scale)
    if isinstance(found, MultivariateNormal) and axes:
        return normal(found.loc, found.scale_tril, dense=True)
    if isinstance(found, Categorical | Bernoulli):
        logits = found.logits
        logits = logsigmoid(torch.stack([-logits, logits], -1)) if isinstance(found, Bernoulli) else logits
        return StateClasses(returned.unflatten(logits, axes + 1).to(like), axes)
    try:
        support: Any = getattr(found.support, "base_constraint", found.support)
        if not support.event_dim and len(found.event_shape) <= axes:
            transform = biject_to(support)
            if support is constraints.real and hasattr(found, "loc") and hasattr(found, "scale"):
                return StateContinuous(returned, transform, normal(found.loc, found.scale))
            mean = transform.inv(found.mean)
            scale = found.stddev / transform.log_abs_det_jacobian(mean, found.mean).exp()
            return StateContinuous(returned, transform, normal(mean, scale))
    except (NotImplementedError, AttributeError):
        pass
    raise InclusiveVIError(
        f"{method} returned {type(found).__name__}, which cannot be the distribution of a state of shape {shape}. "
        "Return a Categorical, a Bernoulli, or a continuous distribution with a mean and a variance whose "
        "entries each range over an interval. For a vector, set state_shape = (size,)."
    )


def _unexpanded(tensor: Tensor, own_axes: int) -> Tensor:
    """Undo the broadcasting that a distribution's constructor did."""
    strides = tensor.stride()[: max(tensor.ndim - own_axes, 0)]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]
