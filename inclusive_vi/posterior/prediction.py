"""The posterior predictive of new rows, from draws of shared latents."""

import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import seeded

_DRAWS_PER_CALL = 256


def predictive_moments(target: Target, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Each row's mean and variance given each draw: (draws, rows, ...)."""
    shape = (count_rows(batch), *target.schema.shape(target.model.observed))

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

    space, pieces = target.shared_space, points.split(_DRAWS_PER_CALL)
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


def prediction_columns(
    target: Target, points: Tensor, batch: Batch, centre: float, scale: float
) -> dict[str, Any]:
    """For two classes: the chance of class 1 with its uncertainty, and the likelier class. For numbers: a
    new observation's mean, sd and quantiles, in the units centre + scale * y. A `Categorical` has those of
    the class's number, with each class's chance and the likeliest."""
    model, space = target.model, target.shared_space
    if not model.defines("predictive"):
        raise InclusiveVIError(
            f"predict needs {type(model).__name__} to define predictive(self, z, data). For a loaded model of "
            "your own, use ivi.load(path, model=your_model)."
        )
    means, variances = predictive_moments(target, points, batch)
    with validation(False), Tolerance():
        first = model.predictive(space.constrain(points[0]), batch)
    columns: dict[str, np.ndarray]
    if isinstance(first, Bernoulli):
        chance = means.mean(0).cpu().numpy()
        columns = {"probability": chance, "sd": means.std(0).cpu().numpy(), **quantiles(means)}
        columns["prediction"] = np.array(target.schema.labels.get(model.observed, [0, 1]))[
            (chance > 0.5).astype(int)
        ]
    else:
        with validation(False), Tolerance(), seeded("predictive"):
            distributions = (model.predictive(space.constrain(point), batch) for point in points)
            observations = torch.stack(
                [item.expand(_batch_shape(item, means)).sample() for item in distributions]
            )
        columns = {
            "mean": (centre + scale * means.mean(0)).cpu().numpy(),
            "sd": (scale * (variances.mean(0) + means.var(0)).sqrt()).cpu().numpy(),
            **quantiles(centre + scale * observations),
        }
    if isinstance(first, Categorical):
        columns |= _class_columns(target, points, batch, means.shape[1:])
    return spread_out(columns)


def _class_columns(target: Target, points: Tensor, batch: Batch, shape: torch.Size) -> dict[str, np.ndarray]:
    """torch gives a `Categorical` a mean and a variance of NaN."""
    with validation(False), Tolerance():
        distributions = (target.model.predictive(target.shared_space.constrain(at), batch) for at in points)
        total = sum(cast(Categorical, item).probs for item in distributions)
    chances = (torch.as_tensor(total) / len(points)).expand(*shape, -1).cpu().numpy()
    classes = np.arange(chances.shape[-1])
    mean = chances @ classes
    sd = np.sqrt((chances * (classes - mean[..., None]) ** 2).sum(-1))
    return {"mean": mean, "sd": sd, "probability": chances, "prediction": chances.argmax(-1)}


def _batch_shape(distribution: torch.distributions.Distribution, means: Tensor) -> torch.Size:
    return means.shape[1 : means.ndim - len(distribution.event_shape)]


def spread_out(columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """One column for each entry, where an observation is a vector."""
    spread = {}
    for name, values in columns.items():
        if values.ndim == 1:
            spread[name] = values
        else:
            spread |= {
                f"{name}[{index}]": entry for index, entry in enumerate(values.reshape(len(values), -1).T)
            }
    return spread
