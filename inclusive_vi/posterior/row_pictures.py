"""Rows, their reconstructions and the model's own samples, as grey images."""

import math

import torch
from torch import Tensor

from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.pictures import Images, Picture
from inclusive_vi.modelling.row_prior import simulate_rows
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.models.generative.row_model import Generative
from inclusive_vi.randomness import Noise

SHOWN_ROWS = 16
_SMALLEST_SIDE = 7  # a table of 9, 16, 25 or 36 columns is seldom one of images
_TITLES = {
    "rows": "Rows of the data",
    "reconstructions": "Reconstructions: the mean of a row given a draw of its latents",
    "samples": "Samples: the mean of a row given latents from the prior",
}


def row_pictures(
    target: Target, layout: Layout | None, batch: Batch | None, points: Tensor, noise: Noise
) -> list[Picture]:
    """`points` are latents of the rows `batch`, which is None for a posterior loaded without its data."""
    model, observed, shapes = target.model, target.model.observed, target.schema.shapes
    if observed not in shapes:
        return []
    shown = {} if batch is None else {"rows": batch[observed].to(points.dtype)}
    if batch is None:
        if len(shapes) > 1 and not isinstance(model, Generative):  # covariates are not stored
            return []
        batch = {name: points.new_zeros((len(points), *shape)) for name, shape in shapes.items()}
    latents = {"reconstructions": points}
    if model.defines("simulate"):
        latents["samples"], simulated = simulate_rows(target, batch, noise)
        shown["samples"] = simulated[observed].to(points.dtype)
    titles = _TITLES | {"samples": "Samples from the model"}
    if model.defines("predictive"):
        try:
            with validation(False):
                for name, at in latents.items():
                    mean = model.predictive(target.space.constrain(at), batch).mean
                    shown[name] = mean.expand(len(at), *shapes[observed]).to(points.dtype)
            titles = _TITLES
        except NotImplementedError:  # a distribution with no formula for its mean
            pass
    if not shown:
        return []
    names = [name for name in _TITLES if name in shown]
    shades = greys(torch.stack([shown[name] for name in names]).cpu(), layout if observed == "x" else None)
    return [Images(name, titles[name], grey) for name, grey in zip(names, shades, strict=True)]


def greys(values: Tensor, layout: Layout | None) -> Tensor:
    """(kinds, rows, ...) on one grey scale. Rows that are not images become the lines of one image."""
    shape = values.shape[2:]
    side = math.isqrt(shape.numel())
    square = len(shape) == 1 and side >= _SMALLEST_SIDE and side**2 == shape[0]
    centre, scale = getattr(layout, "feature_centre", None), getattr(layout, "feature_scale", None)
    if (square or len(shape) > 1) and centre is not None and scale is not None:
        values = (centre.view(shape) + scale.view(shape) * values).to(values.dtype)
    if square:
        values = values.unflatten(2, (side, side))
    elif len(shape) == 3:  # channels first
        values = values.mean(2)
    elif len(shape) != 2:
        values = values.reshape(len(values), 1, values.shape[1], -1)
    values = values.nan_to_num(0.0, 0.0, 0.0)
    low, high = values[0].min().clamp_max(0), values[0].max()
    if low == 0 and high <= 1:
        return values.clamp(0, 1)
    return ((values - low) / (high - low).clamp_min(1e-30)).clamp(0, 1)
