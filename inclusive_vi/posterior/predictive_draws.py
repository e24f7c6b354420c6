"""New observations, drawn from a model's `predictive` at posterior draws."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution
from torch.overrides import TorchFunctionMode

from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.randomness import Noise, seeded

_DRAWS_PER_CALL, _NUMBERS_PER_CALL = 256, 2**20
_FILLS = ("normal_", "uniform_", "exponential_", "cauchy_")


def require_predictive(model: Model) -> None:
    if not model.defines("predictive"):
        raise InclusiveVIError(
            f"predict needs {type(model).__name__} to define predictive(self, z, data). For a loaded model of "
            "your own, use ivi.load(path, model=your_model)."
        )


def simulate(target: Target, values: Values, batch: Batch, noise: Noise) -> Tensor:
    """One observation of each row for each draw in `values`: (draws, rows, ...). Only classes are integers."""
    require_predictive(target.model)
    shape = torch.Size((count_rows(batch), *target.schema.shape_in(batch, target.model.observed)))
    try:
        return draw_for_each(lambda z: target.model.predictive(z, batch), values, shape, noise)
    except NotImplementedError:
        raise InclusiveVIError(
            f"The distribution that {type(target.model).__name__}.predictive returns cannot be drawn "
            "from. Give it sample() and expand()."
        ) from None


def draw_for_each(
    distribution_at: Callable[[Values], Distribution], values: Values, shape: torch.Size, noise: Noise
) -> Tensor:
    """One draw of that shape from the distribution at each draw in `values`."""

    def draw(z: Values, batched: bool) -> Tensor:
        distribution = distribution_at(z)
        leading = shape[: len(shape) - len(distribution.event_shape)]
        if distribution.batch_shape != leading:
            distribution = distribution.expand(leading)
        with _NoiseForEachDraw(next(iter(z.values()))) if batched else nullcontext():
            drawn = distribution.sample()
        return drawn.long() if isinstance(distribution, Bernoulli | Categorical) else drawn.to(noise.dtype)

    def named(parts: Iterable[Iterable[Tensor]]) -> list[Values]:
        return [dict(zip(values, part, strict=True)) for part in zip(*parts, strict=True)]

    size = max(1, min(_DRAWS_PER_CALL, _NUMBERS_PER_CALL // shape.numel()))
    with validation(False), Tolerance(), seeded(int(noise.integers(2**62, ()))):
        with suppress(RuntimeError, TypeError, ValueError):  # not every sampler can be batched
            pieces = named(value.split(size) for value in values.values())
            drawn = torch.cat([torch.vmap(draw, randomness="different")(z, batched=True) for z in pieces])
            if not drawn.isnan().any():
                return drawn
        return torch.stack([draw(z, False) for z in named(values.values())])


class _NoiseForEachDraw(TorchFunctionMode):
    """Lets `vmap` batch a sampler that fills an empty tensor with noise, as Student's t does."""

    def __init__(self, batched: Tensor) -> None:
        super().__init__()
        self.batched = batched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _FILLS:
            args[0].fill_(
                math.nan
            )  # which shows up a sampler that goes on with this, and not with the result
            args = (self.batched.new_empty(args[0].shape, dtype=args[0].dtype), *args[1:])
        elif func is torch.binomial:  # its rule for vmap takes the result's shape from the counts alone
            args = (args[0] + self.batched.new_zeros(()), *args[1:])
        return func(*args, **(kwargs or {}))


def class_labels(target: Target) -> list[str] | None:
    """The names of the observation's codes, if it has them."""
    name = target.model.observed
    return target.schema.labels.get(name) if target.schema.shapes.get(name) == () else None


def beside_outcome(layout: Layout | None, batch: Batch, name: str) -> Tensor | None:
    """A formula's "weights", "trials", "censored" or "upper". Another model may mean anything by those names."""
    return batch.get(name) if isinstance(layout, Design) else None


def own_units(target: Target, layout: Layout | None) -> tuple[Tensor | float, Tensor | float]:
    """The table has centre + scale * an observation as the model sees it."""
    if layout is not None and target.model.observed != "x":
        return layout.target_centre, layout.target_scale
    if layout is None or layout.feature_centre is None or layout.feature_scale is None:
        return 0.0, 1.0
    return layout.feature_centre, layout.feature_scale


def in_own_units(target: Target, layout: Layout | None, observations: Tensor) -> Tensor:
    centre, scale = own_units(target, layout)
    return centre + scale * observations.cpu()


def as_in_table(target: Target, layout: Layout | None, drawn: Tensor) -> np.ndarray:
    """What `simulate` gave, as numbers in the table's units or as its classes' labels."""
    labels = class_labels(target)
    if drawn.is_floating_point():
        return in_own_units(target, layout, drawn).numpy()
    if labels is None:
        return drawn.cpu().numpy()
    whole = all(label.removeprefix("-").isdecimal() for label in labels)
    return np.array([int(label) for label in labels] if whole else labels)[drawn.cpu().numpy()]
