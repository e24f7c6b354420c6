"""The multivariate Student-t family, whose heavy tails keep importance weights bounded."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from inclusive_vi.errors import require_at_least
from inclusive_vi.families.density import Affine
from inclusive_vi.families.gaussian import FullRankGaussian
from inclusive_vi.families.maps import Map
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target


class _StudentDensity(Affine):
    def __init__(self, maps: Sequence[Map], origin: Tensor, degrees: int) -> None:
        super().__init__(maps, origin)
        self.degrees = degrees

    def base_draw(self, noise: Tensor) -> Tensor:
        return noise[..., self.degrees :] * noise[..., : self.degrees].square().mean(-1, keepdim=True).rsqrt()

    def base_log_prob(self, white: Tensor) -> Tensor:
        size, degrees = white.shape[-1], self.degrees
        power = (degrees + size) / 2
        constant = math.lgamma(power) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees * math.pi)
        return constant - power * (white.square().sum(-1) / degrees).log1p()

    @property
    def variance(self) -> Tensor:
        return super().variance * (self.degrees / (self.degrees - 2) if self.degrees > 2 else math.inf)

    def gaussian_marginals(self) -> None:
        return None


class StudentT(FullRankGaussian):
    """A multivariate Student-t with a learned location and scale matrix.

    Args:
        degrees_of_freedom: A fixed whole number; smaller means heavier tails.
    """

    def __init__(self, *, degrees_of_freedom: int = 7) -> None:
        super().__init__()
        require_at_least(1, degrees_of_freedom=degrees_of_freedom)
        self.degrees_of_freedom = degrees_of_freedom

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.noise_size = self.size + self.degrees_of_freedom

    def forward(self, batch: Batch | None = None) -> Affine:
        return _StudentDensity(self.maps(), torch.zeros_like(self.centre), self.degrees_of_freedom)
