"""Named latents, and the map between them and one flat unconstrained vector."""

import copy
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.distributions import ExpTransform, Transform, biject_to, constraints

from inclusive_vi.devices import HOST
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.supports import CorrelationFactor, StickBreaking

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Latent:
    """One unknown of a model.

    Args:
        shape: The shape of one draw (of one row's draw, if `per_row`).
        support: A `torch.distributions.constraints` support, `ivi.ordered` or `ivi.positive_ordered`.
        labels: Names for the entries along the first axis, shown as `beta[glucose]`.
        per_row: Whether each row of the data has its own.
        observed: For a discrete per-row latent, the tensor of the data that gives its value in some rows, and
            NaN or -1 in the others. A one-hot latent is given as the number of its class.
    """

    shape: tuple[int, ...] = ()
    support: constraints.Constraint = constraints.real
    _: KW_ONLY
    labels: Sequence[str] | None = None
    per_row: bool = False
    observed: str | None = None

    def __post_init__(self) -> None:
        shape = tuple(self.shape) if isinstance(self.shape, Sequence) else (self.shape,)
        if not all(hasattr(size, "__index__") and size > 0 for size in shape):
            raise InclusiveVIError(f"A latent's shape holds positive whole numbers, not {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(int(size) for size in shape))
        if not isinstance(self.support, constraints.Constraint):
            raise InclusiveVIError(
                f"A latent's support is a constraint such as constraints.positive, not {self.support!r}."
            )
        if self.observed is not None and not (self.per_row and isinstance(self.observed, str)):
            raise InclusiveVIError(
                "observed names a tensor of the data, and is for a latent with per_row=True."
            )
        if self.labels is not None:
            object.__setattr__(self, "labels", [str(label) for label in self.labels])
            if self.shape[:1] != (len(self.labels),):
                raise InclusiveVIError(
                    f"{len(self.labels)} labels do not fit a latent of shape {self.shape}."
                )

    def entry_names(self, name: str) -> list[str]:
        if not self.shape:
            return [name]
        axes = [[str(index) for index in range(size)] for size in self.shape]
        axes[0] = list(self.labels or axes[0])
        return [f"{name}[{','.join(entry)}]" for entry in itertools.product(*axes)]


def _transform(name: str, latent: Latent) -> Transform | None:
    """None where the flat vector holds the values as they are."""
    if len(latent.shape) < latent.support.event_dim:
        raise InclusiveVIError(
            f"The latent '{name}' has shape {latent.shape}, but its support {latent.support} needs "
            f"{latent.support.event_dim} or more axes. Give it a shape."
        )
    if latent.support is constraints.real or latent.support.is_discrete:
        return None
    if latent.support is constraints.positive:
        return ExpTransform()  # torch's own choice goes on to multiply by one and add zero
    if isinstance(latent.support, type(constraints.corr_cholesky)):
        return CorrelationFactor()
    if isinstance(latent.support, type(constraints.simplex)):
        return StickBreaking()
    try:
        return biject_to(latent.support)
    except NotImplementedError:
        raise InclusiveVIError(
            f"The support {latent.support} of '{name}' has no map from unconstrained space. Use one that "
            "torch.distributions.biject_to knows: for a covariance, positive scales and corr_cholesky."
        ) from None


def _unconstrained_shape(latent: Latent, transform: Transform | None) -> tuple[int, ...]:
    # Asking a bounded transform makes torch import sympy, which takes as long as a small fit.
    plain_bounds = all(isinstance(bound, int | float) for bound in vars(latent.support).values())
    if transform is None or (latent.support.event_dim == 0 and plain_bounds):
        return latent.shape
    return tuple(transform.inverse_shape(latent.shape))


def _moved(part: Any, device: torch.device) -> Any:
    """A support, or a part of one, with its bounds on that device. It is the same object if they are."""
    if isinstance(part, Tensor):
        return part.to(device)
    if isinstance(part, list | tuple):
        items = [_moved(item, device) for item in part]
        return part if all(map(operator.is_, items, part)) else type(part)(items)
    if isinstance(part, constraints.Constraint):
        before = list(vars(part).values())
        if (after := _moved(before, device)) is not before:
            part = copy.copy(part)
            vars(part).update(zip(list(vars(part)), after, strict=True))
    return part


class Choices(NamedTuple):
    """A discrete latent as `variables` choices among `classes`: whole numbers from `lowest`, or else one-hot."""

    variables: int
    classes: int
    lowest: int | None

    def class_of(self, entries: Tensor) -> Tensor:
        """Each variable's class, (..., variables), from the latent's entries of a point."""
        if self.lowest is None:
            return entries.unflatten(-1, (self.variables, self.classes)).argmax(-1)
        return entries.long() - self.lowest

    def entries(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The inverse of `class_of`."""
        return (self.one_hot(index) if self.lowest is None else index + self.lowest).to(dtype)

    def one_hot(self, index: Tensor) -> Tensor:
        return (index[..., None] == torch.arange(self.classes, device=index.device)).flatten(-2)


def _choices(latent: Latent) -> Choices | None:
    # A support that was copied or loaded is no longer torch's own instance.
    support, count = latent.support, math.prod(latent.shape)
    if isinstance(support, type(constraints.boolean)):
        return Choices(count, 2, 0)
    if isinstance(support, type(constraints.one_hot)):
        return Choices(count // latent.shape[-1], latent.shape[-1], None)
    if isinstance(support, constraints.integer_interval):
        lowest = int(support.lower_bound)
        return Choices(count, int(support.upper_bound) - lowest + 1, lowest)
    return None


class Space:
    """A set of latents laid end to end in unconstrained coordinates, where families and kernels work.

    A point holds a discrete latent's values themselves, as floating-point numbers.

    Attributes:
        slices: Each latent's entries of a point.
        discrete: Whether any latent is discrete.
        continuous_size: How many entries belong to continuous latents.
        choices: The discrete latents that have finitely many values.
    """

    def __init__(self, latents: Mapping[str, Latent]) -> None:
        self.latents = dict(latents)
        self.transforms = {name: _transform(name, latent) for name, latent in latents.items()}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, latent in latents.items():
            self.shapes[name] = _unconstrained_shape(latent, self.transforms[name])
            self.slices[name] = slice(self.size, self.size + math.prod(self.shapes[name]))
            self.size = self.slices[name].stop
        self.discrete = any(latent.support.is_discrete for latent in latents.values())
        self.choices = {name: found for name, latent in latents.items() if (found := _choices(latent))}
        self.continuous_size = sum(
            math.prod(self.shapes[name]) for name, latent in latents.items() if not latent.support.is_discrete
        )

    def continuous_mask(self, device: torch.device) -> Tensor:
        """Which entries of a point are continuous: (size,)."""
        pieces = [
            torch.full((math.prod(self.shapes[name]),), not latent.support.is_discrete, device=device)
            for name, latent in self.latents.items()
        ]
        return torch.cat(pieces)

    def move(self, device: torch.device) -> None:
        """Put bounds that are tensors on that device."""
        for name, latent in self.latents.items():
            if (support := _moved(latent.support, device)) is not latent.support:
                self.latents[name] = replace(latent, support=support)
                self.transforms[name] = _transform(name, self.latents[name])

    @property
    def coordinates(self) -> "Space":
        """The latents that the entries of a point belong to. Only `Results` shows others than those."""
        return self

    @property
    def names(self) -> list[str]:
        """One name for each column of `flatten`."""
        return [entry for name, latent in self.latents.items() for entry in latent.entry_names(name)]

    def constrain_with_jacobian(self, points: Tensor) -> tuple[Values, Tensor]:
        """Named values for points of shape (..., size), and the log Jacobian determinant, (...)."""
        leading = points.shape[:-1]
        values, log_jacobian = {}, points.new_zeros(leading)
        for name, transform in self.transforms.items():
            free = points[..., self.slices[name]].reshape((*leading, *self.shapes[name]))
            values[name] = free if transform is None else transform(free)
            if transform is not None:
                terms = transform.log_abs_det_jacobian(free, values[name])
                log_jacobian = log_jacobian + terms.reshape((*leading, -1)).sum(-1)
        return values, log_jacobian

    def constrain(self, points: Tensor) -> Values:
        return self.constrain_with_jacobian(points)[0]

    def unconstrain(self, values: Mapping[str, Tensor]) -> Tensor:
        pieces = []
        for name, transform in self.transforms.items():
            leading = values[name].shape[: values[name].ndim - len(self.latents[name].shape)]
            free = values[name] if transform is None else transform.inv(values[name])
            pieces.append(free.reshape((*leading, -1)))
        return torch.cat(pieces, -1)

    def flatten(self, points: Tensor) -> Tensor:
        """The constrained values side by side, (..., len(names))."""
        return torch.cat(
            [value.reshape((*points.shape[:-1], -1)) for value in self.constrain(points).values()], -1
        )


class SpaceHolder(nn.Module):
    """A module whose `to` also moves every `Space` that it or a submodule holds."""

    device = HOST

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.device = fn(torch.empty(0, device=self.device)).device
        for module in self.modules():
            for part in vars(module).values():
                if isinstance(part, Space):
                    part.move(self.device)
        return super()._apply(fn, recurse)
