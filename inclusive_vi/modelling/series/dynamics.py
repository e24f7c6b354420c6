"""A state-space model at given parameters and observations, as the particle methods see it."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.series.state_algebra import Algebra, StateNormal, state_normal


class Process(Protocol):
    """The part of a `StateSpaceModel` that says how its state starts, moves and is seen."""

    algebra: Algebra

    def initial(self, theta: Values) -> Distribution: ...
    def transition(self, theta: Values, state: Tensor) -> Distribution: ...
    def emission(self, theta: Values, state: Tensor) -> Distribution: ...


class Observed(NamedTuple):
    """Observations, with a stand-in for each that was not `seen`."""

    y: Tensor
    seen: Tensor


class Dynamics:
    """States have shape (..., series, *state_shape), and paths (..., steps, series, *state_shape).

    Args:
        theta: Each (series, *shape); or (..., 1, series, *shape) for several settings, with paths only.
        y: (series, steps, ...), with NaN where nothing was observed.
    """

    def __init__(self, model: Process, theta: Values, y: Tensor) -> None:
        self.model, self.theta, self.algebra = model, theta, model.algebra
        self.series, self.steps = y.shape[:2]
        self.time_axis = -2 - self.algebra.axes
        self.seen = ~y.isnan().transpose(0, 1)
        # A stand-in from the series itself lies in the emission's support, so no gradient turns NaN.
        stand_in = y.gather(1, self.seen.transpose(0, 1).to(torch.uint8).argmax(1, keepdim=True))
        self.y = torch.where(y.isnan(), stand_in.nan_to_num(0.0), y).transpose(0, 1).contiguous()

    def initial(self) -> StateNormal:
        with validation(False):
            return state_normal(self.model.initial(self.theta), self.algebra, self.y, "initial")

    def transition(self, state: Tensor) -> StateNormal:
        with validation(False):
            return state_normal(self.model.transition(self.theta, state), self.algebra, self.y, "transition")

    def log_emission(self, state: Tensor, observed: Observed | None = None) -> Tensor:
        """Of one step's observations or, for paths, of each step's. Zero where they are missing."""
        y, seen = observed or (self.y, self.seen)
        with validation(False):
            emission = self.model.emission(self.theta, state)
            emission = emission.base_dist if isinstance(emission, Independent) else emission
            terms = emission.log_prob(y)
        if emission.event_shape:
            return torch.where(seen.all(-1), terms, 0.0)
        terms = torch.where(seen, terms, 0.0)
        return terms.sum(-1) if self.y.ndim > 2 else terms

    def priors(self, paths: Tensor) -> StateNormal:
        """Each step's distribution given the step before it on these paths."""
        axis, shape = self.time_axis, self.algebra.shape
        earlier = paths.narrow(axis, 0, self.steps - 1)
        first, rest = self.initial(), self.transition(earlier)
        head = paths.narrow(axis, 0, 1).shape
        mean = torch.cat([first.mean.expand(head), rest.mean.expand(earlier.shape)], axis)
        leading = torch.broadcast_shapes(
            rest.root.shape[: axis - len(shape)], first.root.shape[: axis - len(shape)]
        )
        roots = [
            root.expand((*leading, steps, self.series, *shape, *shape))
            for root, steps in ((first.root, 1), (rest.root, self.steps - 1))
        ]
        return StateNormal(mean, torch.cat(roots, axis - len(shape)))

    def log_prior(self, paths: Tensor) -> Tensor:
        return self.priors(paths).log_prob(self.algebra, paths).sum(-2)

    def log_joint(self, paths: Tensor) -> Tensor:
        """(..., series)."""
        return self.log_prior(paths) + self.log_emission(paths).sum(-2)

    def to_paths(self, points: Tensor) -> Tensor:
        """From the flat points of families and kernels, (..., series, steps * size)."""
        paths = points.unflatten(-1, (self.steps, *self.algebra.shape))
        return paths.transpose(self.time_axis, self.time_axis + 1)

    def to_points(self, paths: Tensor) -> Tensor:
        return paths.transpose(self.time_axis, self.time_axis + 1).flatten(self.time_axis + 1)
