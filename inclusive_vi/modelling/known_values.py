"""Discrete latents that the data gives for some rows, as a semi-supervised model's class."""

import math

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.rows import Batch, Schema


def known_classes(space: Space, batch: Batch) -> dict[str, Tensor]:
    """For each such latent, each variable's class, or -1 where it is not known: (rows, variables)."""
    known = {}
    for name, latent in space.latents.items():
        if latent.observed in batch:
            values = batch[latent.observed].reshape(-1, space.choices[name].variables)
            index = values.float().nan_to_num(-(2.0**20)).long() - (space.choices[name].lowest or 0)
            known[name] = index.clamp_min(-1)
    return known


def log_agreement(space: Space, points: Tensor, batch: Batch) -> Tensor | float:
    """0 where points (..., rows, size) have the known values, and otherwise -inf."""
    total: Tensor | float = 0.0
    for name, known in known_classes(space, batch).items():
        differs = (space.choices[name].class_of(points[..., space.slices[name]]) != known) & (known >= 0)
        total = total + torch.where(differs.any(-1), -math.inf, 0.0).to(points.dtype)
    return total


def check_declared(space: Space, schema: Schema) -> None:
    for name, latent in space.latents.items():
        if latent.observed is None:
            continue
        if name not in space.choices:
            raise InclusiveVIError(
                f"observed is for latents with finitely many values, and '{name}' has the support {latent.support}. "
                "For a continuous one, use torch.where(value.isnan(), latent, value) in the model."
            )
        if latent.observed not in schema.shapes:
            raise InclusiveVIError(
                f"The latent '{name}' is observed as '{latent.observed}', which the data lacks. "
                f"{suggest(latent.observed, schema.shapes)}"
            )
        if math.prod(shape := schema.shapes[latent.observed]) != (count := space.choices[name].variables):
            raise InclusiveVIError(
                f"'{latent.observed}' needs {count} values in a row for the latent '{name}', but has the shape "
                f"{shape}. For a one-hot latent, give the number of the class, from 0."
            )


def check_values(space: Space, batch: Batch) -> None:
    for name, latent in space.latents.items():
        if latent.observed in batch:
            values, (_, classes, lowest) = batch[latent.observed].float(), space.choices[name]
            index = values - (lowest or 0)
            valid = (index >= 0) & (index < classes) & (index % 1 == 0)
            if len(wrong := values[~(valid | values.isnan() | ((values == -1) & (index < 0)))]):
                raise InclusiveVIError(
                    f"'{latent.observed}' holds {float(wrong[0]):g}, but '{name}' takes the whole numbers from "
                    f"{lowest or 0} to {(lowest or 0) + classes - 1}. Mark unknown values by NaN or -1."
                )
