"""The posterior predictive of new rows, from draws of shared latents."""

import copy
import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.errors import InclusiveVIError, require_choice
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.outputs import output_columns
from inclusive_vi.posterior.predictive_draws import (
    as_in_table,
    class_labels,
    in_own_units,
    own_units,
    require_predictive,
    simulate,
)
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import Noise, seeded

_DRAWS_PER_CALL, _NUMBERS_PER_CALL = 256, 2**17


def _pieces(target: Target, points: Tensor, batch: Batch) -> tuple[Tensor, ...]:
    """Larger for a few rows of a small model, where the calls themselves would take the time."""
    width = max(count_rows(batch), points.shape[-1], target.widest, 64)
    return points.split(max(_DRAWS_PER_CALL, target.model.independent_rows * _NUMBERS_PER_CALL // width))


def predictive_moments(target: Target, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Each row's mean and variance given each draw: (draws, rows, ...)."""
    shape = (count_rows(batch), *target.schema.shape_in(batch, target.model.observed))

    def moments(z: Values) -> Tensor:
        distribution = target.model.predictive(z, batch)
        return torch.stack([distribution.mean.expand(shape), distribution.variance.expand(shape)])

    def moments_or_draw(z: Values) -> Tensor:
        try:
            return moments(z)
        except NotImplementedError:  # over the posterior, a draw with no variance has the same two moments
            distribution = target.model.predictive(z, batch)
            drawn = distribution.expand(shape[: len(shape) - len(distribution.event_shape)]).sample()
            return torch.stack([drawn, torch.zeros_like(drawn)])

    space, pieces = target.shared_space, _pieces(target, points, batch)
    try:
        both = torch.cat([target.map(moments, space.constrain(piece), piece.shape[:1]) for piece in pieces])
    except RuntimeError:  # some distributions' moments cannot be batched, and some have none
        with validation(False), Tolerance(), seeded("moments"):
            both = torch.stack([moments_or_draw(space.constrain(point)) for point in points])
    return both[:, 0], both[:, 1]


def log_predictive_density(target: Target, points: Tensor, batch: Batch) -> Tensor:
    def terms(piece: Tensor) -> Tensor:
        if target.model.independent_rows:
            return target.log_likelihood(piece, batch)
        values = target.shared_space.constrain(piece)
        return target.map(lambda z: Model.log_likelihood(target.model, z, batch), values, piece.shape[:1])

    return torch.cat([terms(piece) for piece in points.split(_DRAWS_PER_CALL)]).logsumexp(0) - math.log(
        len(points)
    )


def outcome_means(target: Target, points: Tensor, batch: Batch) -> tuple[Tensor, bool]:
    """Each row's mean given each draw, and whether those are chances: of class 1, or of each class in turn."""
    first = _first_distribution(target, points, batch)
    if not isinstance(first, Categorical):
        return predictive_moments(target, points, batch)[0], isinstance(first, Bernoulli)
    shape = (count_rows(batch), *target.schema.shape_in(batch, target.model.observed), -1)

    def chances(z: Values) -> Tensor:
        return cast(Categorical, target.model.predictive(z, batch)).probs.expand(shape)

    space, pieces = target.shared_space, _pieces(target, points, batch)
    return torch.cat([target.map(chances, space.constrain(piece), piece.shape[:1]) for piece in pieces]), True


def _first_distribution(target: Target, points: Tensor, batch: Batch) -> Distribution:
    require_predictive(target.model)
    with validation(False), Tolerance(), seeded("predictive"):
        return target.model.predictive(target.shared_space.constrain(points[0]), batch)


def with_groups(fit: Fit, groups: str) -> Fit:
    """For "none", a copy that reads new rows as those of a typical group."""
    require_choice("groups", groups, ("own", "none"))
    if groups == "own":
        return fit
    if not isinstance(layout := fit.dataset.layout, Design):
        raise InclusiveVIError(
            f"groups='none' is for the group terms of a Formula, not a {type(fit.model).__name__}."
        )
    typical = copy.copy(fit)
    typical.dataset = copy.copy(fit.dataset)
    typical.dataset.layout = layout.without_groups()
    return typical


def mean_columns(
    target: Target, points: Tensor, batch: Batch, layout: Layout | None, draws: int, interval: float
) -> dict[str, Any]:
    """The mean, sd and quantiles of each row's expected outcome, or of each class's chance, and `draws` of it."""
    outputs = output_columns(target, target.shared_space, points, batch)
    means, chances = outcome_means(target, points, batch)
    means = means.cpu() if chances else in_own_units(target, layout, means)
    columns = {"mean": means.mean(0).numpy(), "sd": means.std(0).numpy(), **quantiles(means, interval)}
    columns |= {f"mean_draw{index}": means[index].numpy() for index in range(draws)}
    return spread_out(_without_padding(columns, target, batch), class_labels(target)) | outputs


def prediction_columns(
    target: Target,
    points: Tensor,
    batch: Batch,
    layout: Layout | None,
    noise: Noise,
    draws: int,
    interval: float = 0.9,
) -> dict[str, Any]:
    """For two classes: the chance of class 1 with its uncertainty, and the likelier class. For numbers: a
    new observation's mean, sd and quantiles, in the table's units. A `Categorical` has each class's chance
    and the likeliest. Then come `draws` new observations, one for each of the first points."""
    outputs = output_columns(target, target.shared_space, points, batch)
    if outputs and not target.model.defines("predictive"):
        return outputs
    first, labels = _first_distribution(target, points, batch), class_labels(target)
    drawn = None
    if draws or not isinstance(first, Bernoulli):
        taken = points[torch.arange(max(draws, len(points))) % len(points)]
        drawn = simulate(target, target.shared_space.constrain(taken), batch, noise)
    columns: dict[str, np.ndarray]
    if isinstance(first, Bernoulli):
        means = predictive_moments(target, points, batch)[0]
        chance = means.mean(0).cpu().numpy()
        columns = {"probability": chance, "sd": means.std(0).cpu().numpy(), **quantiles(means, interval)}
        columns["prediction"] = (np.array(labels) if labels else np.arange(2))[(chance > 0.5).astype(int)]
    elif isinstance(first, Categorical):
        chances = outcome_means(target, points, batch)[0].mean(0).cpu().numpy()
        columns = _class_columns(chances, cast(Tensor, drawn), labels, interval)
    else:
        means, variances = predictive_moments(target, points, batch)
        mean, sd = means.mean(0), (variances.mean(0) + means.var(0)).sqrt()
        columns = {
            "mean": in_own_units(target, layout, mean).cpu().numpy(),
            "sd": (own_units(target, layout)[1] * sd.cpu()).numpy(),
            **quantiles(in_own_units(target, layout, cast(Tensor, drawn)), interval),
        }
    if drawn is not None:
        shown = as_in_table(target, layout, drawn[:draws])
        columns |= {f"{target.model.observed}_draw{index}": values for index, values in enumerate(shown)}
    return spread_out(_without_padding(columns, target, batch)) | outputs


def _without_padding(columns: dict[str, np.ndarray], target: Target, batch: Batch) -> dict[str, np.ndarray]:
    if target.model.observed in target.schema.padded:
        padding = ~batch[MASK].cpu().numpy()
        for name, values in columns.items():
            columns[name] = values.astype(object if values.dtype.kind == "U" else float)
            columns[name][padding] = np.nan
    return columns


def _class_columns(
    chances: np.ndarray, drawn: Tensor, labels: list[str] | None, interval: float
) -> dict[str, np.ndarray]:
    """Two classes, or classes that are only numbered, get the moments of their number too, which torch gives as NaN."""
    classes = np.arange(chances.shape[-1])
    if labels and len(labels) == len(classes) > 2 and labels != [str(code) for code in classes]:
        named = {f"probability[{label}]": chance for label, chance in zip(labels, chances.T, strict=True)}
        return named | {"prediction": np.array(labels)[chances.argmax(-1)]}
    mean = chances @ classes
    sd = np.sqrt((chances * (classes - mean[..., None]) ** 2).sum(-1))
    return {
        "mean": mean,
        "sd": sd,
        **quantiles(drawn, interval),
        "probability": chances,
        "prediction": chances.argmax(-1),
    }


def spread_out(columns: dict[str, np.ndarray], labels: list[str] | None = None) -> dict[str, Any]:
    """One column for each entry, where an observation is a vector."""
    spread = {}
    for name, values in columns.items():
        if values.ndim == 1:
            spread[name] = values
        else:
            spread |= {
                f"{name}[{labels[index] if labels else index}]": entry
                for index, entry in enumerate(values.reshape(len(values), -1).T)
            }
    return spread
