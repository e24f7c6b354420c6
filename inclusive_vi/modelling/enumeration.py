"""Every combination of the values of a space's discrete latents."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi.modelling.latent import Choices, Space


def count_combinations(space: Space) -> float:
    """Infinite if a discrete latent has no bounds."""
    if any(item.support.is_discrete and name not in space.choices for name, item in space.latents.items()):
        return math.inf
    return math.prod(choices.classes**choices.variables for choices in space.choices.values())


def _places(space: Space, device: torch.device) -> Iterator[tuple[slice, Choices, Tensor]]:
    """Each latent's entries, and its variables' place values in the number of a combination."""
    first = 1
    for name, choices in space.choices.items():
        yield (
            space.slices[name],
            choices,
            first * choices.classes ** torch.arange(choices.variables, device=device),
        )
        first *= choices.classes**choices.variables


def combinations(space: Space, like: Tensor) -> Tensor:
    """As points whose continuous coordinates are zero: (combinations, size)."""
    numbers = torch.arange(int(count_combinations(space)), device=like.device)[:, None]
    points = like.new_zeros((len(numbers), space.size))
    for entries, choices, places in _places(space, like.device):
        points[:, entries] = choices.entries(numbers // places % choices.classes, like.dtype)
    return points


def combination_of(space: Space, points: Tensor) -> Tensor:
    """The number of each point's, in the order of `combinations`."""
    terms = [
        choices.class_of(points[..., at]) * places for at, choices, places in _places(space, points.device)
    ]
    return torch.cat(terms, -1).sum(-1)


def with_continuous(space: Space, points: Tensor, continuous: Tensor) -> Tensor:
    """The discrete entries of `points` beside these continuous coordinates, whose leading axes the result has."""
    pieces = []
    for name, entries in space.slices.items():
        if space.latents[name].support.is_discrete:
            pieces.append(points[..., entries].expand(*continuous.shape[:-1], -1))
        else:
            size = entries.stop - entries.start
            pieces.append(continuous[..., :size])
            continuous = continuous[..., size:]
    return torch.cat(pieces, -1)


def nearest_values(space: Space, points: Tensor) -> Tensor:
    """Any points, with each discrete entry made one of its latent's values."""
    points = points.clone()
    for name, choices in space.choices.items():
        index = choices.class_of(points[..., space.slices[name]].round()).clamp(0, choices.classes - 1)
        points[..., space.slices[name]] = choices.entries(index, points.dtype)
    return points
