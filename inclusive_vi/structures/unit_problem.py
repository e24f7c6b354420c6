"""Units with latents of their own as a batch of posteriors."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain
from typing import Self

import torch
from torch import Tensor

from inclusive_vi.checks.supports import OUTSIDE_A_SUPPORT
from inclusive_vi.compiling.on_demand import OnDemand
from inclusive_vi.compiling.statements import LeftToTorch
from inclusive_vi.families.density import Density
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows, reject_non_finite, value_and_gradient
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.policy import Policy
from inclusive_vi.problem import Factor, Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian

_TERMS_PER_CALL, _TERMS_LIKE_A_CALL = 2**19, 2**18
_MOST_COMPILED_PARAMETERS, _MOST_COMPILED_NUMBERS = 1000, 512  # beyond these, matrix products belong to torch


def row_width(target: Target) -> int:
    """About how many numbers one draw of one row makes the model compute."""
    return max(32, target.space.size, sum(math.prod(shape) for shape in target.schema.shapes.values()))


class RowDensity:
    """The log density of points, (draws, rows, size), on a batch: in torch, or compiled once that would repay.

    Compiled code takes each point with its row's numbers beside it, in double precision, so one build serves any rows.
    """

    def __init__(self, target: Target, compiles: bool = True) -> None:
        """`compiles` must be off while training may go on, which would outdate the code."""
        self.target, self.width = target, row_width(target)
        small = sum(map(torch.numel, target.parameters())) <= _MOST_COMPILED_PARAMETERS
        self.compiles = (
            compiles
            and small
            and target.compiles
            and not target.batcher.looped
            and target.device.type == "cpu"
        )
        self._compilers: dict[tuple[object, ...], OnDemand] = {}

    def __call__(self, points: Tensor, batch: Batch, gradient: bool) -> list[Tensor]:
        """The densities and, if asked for, their gradients."""
        pieces = points.split(max(1, _TERMS_PER_CALL // (points.shape[1] * self.width)))
        found = (
            self._compiled(piece, batch, gradient) or _in_torch(self.target, piece, batch, gradient)
            for piece in pieces
        )
        return _gathered(found, len(points))

    def _compiled(self, points: Tensor, batch: Batch, gradient: bool) -> list[Tensor] | None:
        if not self.compiles or sum(tensor[0].numel() for tensor in batch.values()) > _MOST_COMPILED_NUMBERS:
            return None
        layout = tuple((name, tensor.shape[1:], tensor.dtype) for name, tensor in batch.items())
        if (layout, gradient) not in self._compilers:
            self._compilers[layout, gradient] = OnDemand(partial(self._of_joined, layout, gradient))
        rows = torch.cat([tensor[..., None].flatten(1).double() for tensor in batch.values()], 1)

        def joined(some: Tensor) -> Tensor:
            return torch.cat([some.double(), rows.expand(len(some), -1, -1)], -1).flatten(0, 1)

        calls = 1 + points[..., 0].numel() * self.width / _TERMS_LIKE_A_CALL
        if (compiled := self._compilers[layout, gradient].after(calls, joined(points[:3]))) is None:
            return None
        return [part.unflatten(0, points.shape[:2]).to(points.dtype) for part in compiled(joined(points))]

    @cached_property
    def _double(self) -> Target:
        return copy.deepcopy(self.target).double()

    def _of_joined(
        self, layout: tuple[tuple[str, torch.Size, torch.dtype], ...], gradient: bool, joined: Tensor
    ) -> list[Tensor]:
        points, *columns = joined.split(
            [self.target.space.size, *(shape.numel() for _, shape, _ in layout)], 1
        )
        batch = {
            name: column.reshape(len(joined), *shape).to(torch.float64 if dtype.is_floating_point else dtype)
            for (name, shape, dtype), column in zip(layout, columns, strict=True)
        }
        try:
            return [part[0] for part in _in_torch(self._double, points[None], batch, gradient)]
        except (
            RuntimeError,
            TypeError,
        ) as error:  # as when the model keeps a matrix of its own in single precision
            raise LeftToTorch(f"it does not run in double precision ({error})") from error


def _gathered(pieces: Iterator[list[Tensor]], count: int) -> list[Tensor]:
    """Joined along their first axis. Small results kept between large temporaries would fragment the heap."""
    first = next(pieces)
    if len(first[0]) == count:
        return first
    whole, done = [part.new_empty((count, *part.shape[1:])) for part in first], 0
    for piece in chain([first], pieces):
        for place, part in zip(whole, piece, strict=True):
            place[done : done + len(part)] = part
        done += len(piece[0])
    return whole


def _in_torch(target: Target, points: Tensor, batch: Batch, gradient: bool) -> list[Tensor]:
    density = partial(target.log_density, batch=batch)
    if not (gradient and target.differentiable):
        return [density(points), *[torch.zeros_like(points)] * gradient]
    return list(value_and_gradient(density, points))


class UnitProblem(Problem):
    exempt = {  # noqa: RUF012
        "prior_conflict": "the priors of a unit's own latents are not tested against the data",
        "learned_parameters": "each unit's posterior is given the model's parameters as they are",
    }

    def __init__(
        self, approximation: Approximation, batch: Batch, policy: Policy, density: RowDensity | None = None
    ) -> None:
        self.approximation, self.batch, self.policy = approximation, batch, policy
        self.target, self.space, self.units = (
            approximation.target,
            approximation.target.space,
            count_rows(batch),
        )
        self.density, self.noise_size = density or RowDensity(self.target), approximation.family.noise_size

    def __call__(self, points: Tensor) -> Tensor:
        (value,) = self.density(points.reshape(-1, *points.shape[-2:]), self.batch, gradient=False)
        return reject_non_finite(value).view(points.shape[:-1])

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.density(points.reshape(-1, *points.shape[-2:]), self.batch, gradient=True)
        return reject_non_finite(value).view(points.shape[:-1]), gradient.view(points.shape)

    def in_torch(self, points: Tensor) -> Tensor:
        return self.target.log_density(points, self.batch)

    def select(self, units: Tensor) -> Self:
        if len(units) == self.units and torch.equal(units, torch.arange(self.units, device=units.device)):
            return self
        batch = {name: tensor[units] for name, tensor in self.batch.items()}
        return type(self)(self.approximation, batch, self.policy, self.density)

    @cached_property
    def q(self) -> Density:  # type: ignore[override]
        return self.approximation.family(self.batch)

    @cached_property
    def prior(self) -> LocalGaussian:  # type: ignore[override]
        origin = self.approximation.noise().normal((self.units, self.space.continuous_size)).zero_()
        family = self.approximation.family
        return LocalGaussian(
            origin + getattr(family, "prior_centre", 0.0), origin + getattr(family, "prior_spread", 1.0)
        )

    @property
    def other_modes(self) -> list[LocalGaussian]:  # type: ignore[override]
        return [self.prior]

    @property
    def proposes_q(self) -> bool:  # type: ignore[override]
        return self.approximation.objective.draws_from_family

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        family, objective = self.approximation.family, self.approximation.objective
        most = max(1, _TERMS_PER_CALL // (self.units * self.density.width))

        def weighed(some: int) -> list[Tensor]:
            if objective.draws_from_family:
                drawn, log_proposal = self.q.draw(noise.normal((some, self.units, self.noise_size)))
            else:
                drawn, log_proposal = objective.draw_rows(self.target, family, self.batch, some, noise)  # type: ignore[operator]
            return [drawn, reject_non_finite(self(drawn) - log_proposal)]

        points, log_weights = _gathered(
            (weighed(min(most, count - done)) for done in range(0, count, most)), count
        )
        return points, log_weights

    def moments(self) -> tuple[Tensor, Tensor] | None:
        family, objective = self.approximation.family, self.approximation.objective
        return (
            family.moments(self.batch)
            if isinstance(family, Encoder) and objective.draws_from_family
            else None
        )

    def factors(self) -> list[Factor]:
        model = self.target.model

        def values(point: Tensor) -> Values:
            # Single precision could round a simplex's sum past what torch allows.
            return {
                name: value.to(point.dtype) for name, value in self.space.constrain(point.double()).items()
            }

        return [
            # Among many rows, one may be outside at every draw.
            Factor(lambda point: model.log_row_prior(values(point), self.batch), OUTSIDE_A_SUPPORT),
            Factor(lambda point: model.log_likelihood(values(point), self.batch)),
        ]
