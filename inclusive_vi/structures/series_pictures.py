"""Sequences, their reconstructions and the model's own samples, as grey images."""

import torch
from torch import Tensor

from inclusive_vi.modelling.pictures import Images, Picture
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.posterior.row_pictures import greys
from inclusive_vi.randomness import Noise, seeded

SHOWN_SERIES, _SHOWN_STEPS = 8, 256
_TITLES = {
    "rows": "Sequences of the data, with time from left to right",
    "reconstructions": "Reconstructions: observations drawn given a path of each sequence's states",
    "samples": "Samples from the model",
}


def sequence_pictures(dynamics: Dynamics, paths: Tensor, noise: Noise) -> list[Picture]:
    """`paths` are (steps, series, ...). Series of one number a step become the lines of one image."""
    y, seen, inputs, live = dynamics.observed.at(slice(_SHOWN_STEPS))
    with seeded("pictures", int(noise.integers(2**31, ()))):
        first = dynamics.initial().draw(noise.normal(paths.shape[1:]))
        later = dynamics.simulate(first, [None] * (len(y) - 1) if inputs is None else inputs[1:], noise)
        drawn = [
            dynamics.emission(states, inputs).sample(y.shape, y.ndim - 2).to(y)
            for states in (paths[: len(y)], torch.stack([first, *later]))
        ]
    values = torch.stack([y.where(seen, 0.0), *(where_live(live, part, 0.0, y.ndim - 2) for part in drawn)])
    values = values.reshape(*values.shape[:3], -1).permute(0, 2, 3, 1).flip(2)
    values = values.transpose(1, 2) if values.shape[2] == 1 else values
    return [
        Images(name, _TITLES[name], grey)
        for name, grey in zip(_TITLES, greys(values.cpu(), None), strict=True)
    ]
