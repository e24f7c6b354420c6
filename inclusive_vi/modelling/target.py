"""A model as the algorithms see it: a batched log density over unconstrained points."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from inclusive_vi.compiling.compiled_rows import CompiledRows
from inclusive_vi.compiling.on_demand import OnDemand
from inclusive_vi.compiling.toolchain import allowing
from inclusive_vi.errors import InclusiveVIError, say_once
from inclusive_vi.modelling.batching import Batcher
from inclusive_vi.modelling.known_values import check_declared, log_agreement
from inclusive_vi.modelling.latent import Latent, Space, SpaceHolder, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.overrides.host_tensors import off_host
from inclusive_vi.modelling.results import Results
from inclusive_vi.modelling.rows import Batch, Rows, Schema, has_plain_mask
from inclusive_vi.modelling.structure import MIXED, PER_ROW, SEQUENTIAL, SHARED

LogDensityFunction = Callable[[Tensor], Tensor]

# Numbers in a call's largest tensor: as many as stay in cache, and the most that saving calls is worth.
_ELEMENTS_PER_CALL, _MOST_ELEMENTS = 2**18, 2**22
_ROWS_PER_CALL, _NUMBERS_LIKE_A_CALL = 2**13, 2**16
# Compiled code keeps a copy of the data, so there is a limit to its numbers.
_ROWS_PER_PIECE, _MOST_COMPILED_COLUMNS, _MOST_COMPILED_DATA = 2**17, 64, 2**26
_MOST_COORDINATES = 10**6  # the draws that a verdict needs would take 33 GB
_FEWEST_DRAWS, _MOST_DRAWS = 32, 2048


def count_rows(batch: Batch) -> int:
    return len(next(iter(batch.values()))) if batch else 0


def reject_non_finite(log_density: Tensor) -> Tensor:
    """NaN and infinite densities as -inf, which no kernel accepts and no weight counts."""
    return torch.nan_to_num(log_density, nan=-math.inf, posinf=-math.inf, neginf=-math.inf)


class Target(SpaceHolder):
    """Adds transforms, Jacobians and batching to a `Model`.

    Points have shape (..., space.size). Where every latent is per-row, the last of the leading axes is
    the rows of the batch, and so is the last axis of the log density: each row is a posterior of its own.

    Attributes:
        space: What the family covers: the shared latents or, where there are none, the per-row ones.
        results: What users are shown of a point of `shared_space`. For most models it is that space.
        separable: Whether a row's likelihood is the same in any batch, so that the rows may be split.
        widest: As in `Cost`. It shows the size of data that a model holds itself, and of its matrices.
        compiles: Whether its density may be compiled.
    """

    def __init__(self, model: Model, schema: Schema) -> None:
        super().__init__()
        self.model, self.schema = model, schema
        model._plain_mask = has_plain_mask(schema)
        model.setup(schema)
        self.latents = _checked_latents(model.latents(schema))
        self.shared_space = Space({name: item for name, item in self.latents.items() if not item.per_row})
        self.row_space = Space({name: item for name, item in self.latents.items() if item.per_row})
        check_declared(self.row_space, schema)
        self.space = self.shared_space if self.shared_space.latents else self.row_space
        shown = model._shown()
        self.results = self.shared_space if shown is None else Results(self.shared_space, shown, self._show)
        self.has_likelihood = model.defines("log_likelihood") or model.defines("predictive")
        self.learns = any(parameter.requires_grad for parameter in model.parameters())
        self.batcher = Batcher()
        self.differentiable, self.widest, self.compiles = True, 0, True
        self.separable = model.independent_rows
        self.structure = SHARED
        if model.sequential:
            self.structure = SEQUENTIAL
        elif self.row_space.latents:
            self.structure = MIXED if self.shared_space.latents else PER_ROW

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        (off_host.discard if self.device.type == "cpu" else off_host.add)(self)
        return self

    def row_axis(self, rows: int) -> tuple[int, ...]:
        """The axis that points have for a batch of this many rows, between draws and coordinates."""
        return (rows,) if self.space is self.row_space else ()

    def map(
        self,
        function: Callable[[Values], Tensor],
        values: Values,
        leading: torch.Size,
        shape: tuple[int, ...] | None = None,
    ) -> Tensor:
        """`function` of each draw, where `values` have draws on the axes `leading`."""
        flat = {name: value.reshape((-1, *value.shape[len(leading) :])) for name, value in values.items()}
        with allowing(self.compiles):
            result = self.batcher(function, flat, shape)
        return result.reshape((*leading, *result.shape[1:]))

    def log_density(self, points: Tensor, batch: Batch, likelihood_scale: float | Tensor = 1.0) -> Tensor:
        """The log joint density. `likelihood_scale`, a number or one for each row, is for shared latents."""
        if self.space is self.row_space:
            return self.log_row_density(points, batch)

        def joint(z: Values) -> Tensor:
            if not (self.has_likelihood and batch):
                return self._log_prior(z)
            z = self.model._derived(z)
            terms = self._by_row("log_likelihood", z, batch)
            if isinstance(likelihood_scale, Tensor) or likelihood_scale != 1.0:
                terms = terms * likelihood_scale
            return self._log_prior(z) + terms.sum()

        values, log_jacobian = self.space.constrain_with_jacobian(points)
        return self.map(joint, values, points.shape[:-1], ()) + log_jacobian

    def log_prior(self, points: Tensor) -> Tensor:
        """Of the shared latents, with their Jacobian."""
        values, log_jacobian = self.shared_space.constrain_with_jacobian(points)
        return self.map(self._log_prior, values, points.shape[:-1], ()) + log_jacobian

    def log_likelihood(self, points: Tensor, batch: Batch) -> Tensor:
        """Of each row given the shared latents: (..., rows)."""
        values = self.shared_space.constrain(points)
        return self.map(
            lambda z: self._by_row("log_likelihood", z, batch),
            values,
            points.shape[:-1],
            (count_rows(batch),),
        )

    def log_row_density(
        self, row_points: Tensor, batch: Batch, shared_points: Tensor | None = None
    ) -> Tensor:
        """Prior and likelihood of per-row points (..., rows, size), given shared ones (..., size): (..., rows)."""
        if (
            self.model.sequential
        ):  # it takes many draws as they are, so layers that vmap refuses are no slower
            return self.model._log_joint(row_points, batch)  # type: ignore[operator]
        values, log_jacobian = self.row_space.constrain_with_jacobian(row_points)
        log_jacobian = log_jacobian + log_agreement(self.row_space, row_points, batch)
        if shared_points is not None:
            values |= self.shared_space.constrain(shared_points)

        def joint(z: Values) -> Tensor:
            return self._by_row("log_row_prior", z, batch) + self._by_row("log_likelihood", z, batch)

        return self.map(joint, values, row_points.shape[:-2]) + log_jacobian

    def _show(self, z: Values) -> Values:
        return self.model._show(z)  # looked up each time, since a finished fit takes a copy of the model

    def _log_prior(self, z: Values) -> Tensor:
        return _checked_shape(self.model.log_prior(z), (), "The log prior or log density")

    def _by_row(self, method: str, z: Values, batch: Batch) -> Tensor:
        return _checked_shape(getattr(self.model, method)(z, batch), (count_rows(batch),), method)


class FullDensity:
    """The log joint density of shared latents on all rows, for any number of points, in bounded memory."""

    def __init__(self, target: Target, rows: Rows, likelihood_scale: float = 1.0) -> None:
        self.target, self.rows, self.likelihood_scale = target, rows, likelihood_scale
        self._whole = rows.take() if rows.count <= _ROWS_PER_CALL or not target.separable else None
        width = max(min(rows.count, _ROWS_PER_CALL), target.space.size, target.widest)
        fewest = min(_FEWEST_DRAWS, math.ceil(_MOST_ELEMENTS / width))
        self._draws_per_call = min(_MOST_DRAWS, max(fewest, _ELEMENTS_PER_CALL // width))
        self._numbers_per_draw = max(rows.count, width)
        self._compiler = OnDemand(None)
        self._compiled_for: dict[str, Any] = {}

    def whole(self, points: Tensor) -> Tensor:
        """In one call on all rows, with its graph."""
        return self.target.log_density(points, self._whole or self.rows.take(), self.likelihood_scale)

    def fits_one_call(self, draws: int) -> bool:
        return not self.target.batcher.looped and draws * self._numbers_per_draw <= _MOST_ELEMENTS

    def compile(self, points: Tensor) -> CompiledRows | None:
        """The value and gradient as compiled code, if they can be. It is tried at the first few `points`."""
        return self._on_demand().now(points)

    def _on_demand(self) -> OnDemand:
        settings = self.target.batcher.settings()
        if settings != self._compiled_for:
            self._compiler = OnDemand(*(partial(value_and_gradient, term) for term in self._compilable()))
            self._compiled_for = settings
        return self._compiler

    def _compilable(self) -> list[LogDensityFunction]:
        """Terms that add up to the density: a long table is cut into equal pieces. None if torch is to be used."""
        target, count = self.target, self.rows.count
        columns = sum(map(math.prod, target.schema.shapes.values()))
        dense = columns > _MOST_COMPILED_COLUMNS and count * columns > _MOST_ELEMENTS  # as fast by BLAS
        if dense or target.batcher.looped or not (target.compiles and target.differentiable):
            return []
        pieces = math.ceil(count / _ROWS_PER_PIECE) if target.separable and not self.fits_one_call(16) else 0
        if count * columns > _MOST_COMPILED_DATA or (pieces < 2 and not self.fits_one_call(4)):
            say_once("The density is too large to compile, so it runs in torch, several times slower.")
            return []
        if pieces < 2:
            return [self.whole]

        def piece(number: int, points: Tensor) -> Tensor:
            """It keeps a share of the prior, so that every piece has the same code."""
            batch = self.rows.take(slice(number * count // pieces, (number + 1) * count // pieces))
            joint = target.log_density(points, batch, self.likelihood_scale)
            return joint - (1 - 1 / pieces) * target.log_prior(points)

        return [partial(piece, number) for number in range(pieces)]

    def _compiled(self, points: Tensor) -> CompiledRows | None:
        """Once the calls so far would have repaid it."""
        return self._on_demand().after(
            1 + len(points) * self._numbers_per_draw / _NUMBERS_LIKE_A_CALL, points
        )

    def _terms(self) -> Iterator[LogDensityFunction]:
        target, scale, whole = self.target, self.likelihood_scale, self._whole
        if whole is not None:
            yield lambda points: target.log_density(points, whole, scale)
            return
        yield target.log_prior
        for batch in self.rows.chunks(_ROWS_PER_CALL):
            yield lambda points, batch=batch: scale * target.log_likelihood(points, batch).sum(-1)  # type: ignore[misc]

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        flat = points.reshape(-1, points.shape[-1])
        if compiled := self._compiled(flat):
            values = [
                compiled(piece)[0]
                for piece in flat.split(max(_FEWEST_DRAWS, _MOST_ELEMENTS // flat.shape[1]))
            ]
            return reject_non_finite(torch.cat(values)).reshape(points.shape[:-1])
        pieces = flat.split(self._draws_per_call)
        total = sum(torch.cat([term(piece) for piece in pieces]) for term in self._terms())
        return reject_non_finite(torch.as_tensor(total)).reshape(points.shape[:-1])

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The density and its gradient; by central differences where autograd cannot follow the model."""
        if not self.target.differentiable:
            return self(points), self.difference_gradient(points)
        flat = points.reshape(-1, points.shape[-1])
        if compiled := self._compiled(flat):
            value, gradient = compiled(flat)
            return reject_non_finite(value).reshape(points.shape[:-1]), gradient.reshape(points.shape)
        value, gradient = flat.new_zeros(len(flat)), torch.zeros_like(flat)
        for term in self._terms():
            for start in range(0, len(flat), self._draws_per_call):
                piece = slice(start, start + self._draws_per_call)
                term_value, term_gradient = value_and_gradient(term, flat[piece])
                value[piece] += term_value
                gradient[piece] += term_gradient
        return reject_non_finite(value).reshape(points.shape[:-1]), gradient.reshape(points.shape)

    def difference_gradient(self, points: Tensor) -> Tensor:
        widths = 1e-5 * (1 + points.abs())
        offsets = torch.diag_embed(widths)
        return (self(points[..., None, :] + offsets) - self(points[..., None, :] - offsets)) / (2 * widths)


def value_and_gradient(function: LogDensityFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    """Of a function that treats each point apart. Neither result carries a graph."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        value = function(points)
        if not value.requires_grad:
            return value, torch.zeros_like(points)
        (gradient,) = torch.autograd.grad(value.sum(), points, materialize_grads=True)
    return value.detach(), gradient


def _checked_latents(latents: Any) -> dict[str, Latent]:
    if (
        not isinstance(latents, Mapping)
        or not latents
        or not all(isinstance(v, Latent) for v in latents.values())
    ):
        raise InclusiveVIError(
            f"The latents are a dict such as {{'beta': ivi.Latent(shape=(3,))}}, "
            f"with one entry or more, not {latents!r}."
        )
    sizes = {name: math.prod(latent.shape) for name, latent in latents.items()}
    if sum(sizes.values()) > _MOST_COORDINATES:
        raise InclusiveVIError(
            f"The latents have {sum(sizes.values()):,} entries, most of them in '{max(sizes, key=sizes.__getitem__)}', "
            f"and the limit is {_MOST_COORDINATES:,}. If each row has its own, declare them with per_row=True."
        )
    return dict(latents)


def _checked_shape(value: Any, shape: tuple[int, ...], what: str) -> Tensor:
    if not isinstance(value, Tensor):
        if not hasattr(value, "__float__"):
            raise InclusiveVIError(f"{what} must return a tensor, but returned {type(value).__name__}.")
        value = torch.as_tensor(value, dtype=torch.float64)
    if value.shape != shape:
        wanted = f"one value for each row, shape {shape}" if shape else "a scalar"
        mend = "Sum over every axis but the rows, and check for broadcasting." if shape else "Add .sum()."
        raise InclusiveVIError(
            f"{what} must return {wanted}, but returned shape {tuple(value.shape)}. {mend}"
        )
    return value
