"""What users are shown of a model whose latents are only coordinates for the sampler."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from inclusive_vi.modelling.latent import Latent, Space, Values

_NUMBERS_AT_ONCE = 2**18


class Results(Space):
    """Takes the same points as `space`, but gives the values that `function` makes of each draw.

    `shown` has their shapes and labels. There is no way back from them to a point.
    """

    def __init__(
        self, space: Space, shown: Mapping[str, Latent], function: Callable[[Values], Values]
    ) -> None:
        self._space, self.latents, self.function, self.size = space, dict(shown), function, space.size

    @property
    def coordinates(self) -> Space:
        return self._space

    def constrain(self, points: Tensor) -> Values:
        pieces = points.reshape(-1, self.size).split(math.ceil(_NUMBERS_AT_ONCE / self.size))
        parts = [torch.vmap(self.function)(self._space.constrain(piece)) for piece in pieces]
        return {
            name: torch.cat([part[name] for part in parts]).reshape((*points.shape[:-1], *latent.shape))
            for name, latent in self.latents.items()
        }
