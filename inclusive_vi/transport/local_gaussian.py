"""A Gaussian around one place of a posterior, as the warm start finds it and the tail check uses it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import dense_map
from inclusive_vi.families.maps import Diagonal

#: The warm start stops searching at this many, so a list so long may lack some.
MOST_MODES = 16
#: The most coordinates in which the search is thorough.
SEARCHED_SIZE = 40
VALLEY_NATS = 1.0


class LocalGaussian(NamedTuple):
    """N(centre, factor factor'), where `factor` is a square matrix or, for many coordinates, a vector of sds."""

    centre: Tensor
    factor: Tensor

    def density(self) -> Transported:
        dense = self.factor.ndim == 2
        return Transported([dense_map(*self) if dense else Diagonal(self.centre, self.factor.log())])

    def distance(self, point: Tensor) -> float:
        """Of a point from the centre, in sds."""
        return float(self.density().pull(point)[0].norm().nan_to_num(nan=torch.inf))

    def overlaps(self, other: "LocalGaussian") -> bool:
        return (
            max(self.distance(other.centre), other.distance(self.centre)) < 2 + 0.5 * len(self.centre) ** 0.5
        )


def parted(density: Callable[[Tensor], Tensor], first: Tensor, second: Tensor) -> bool:
    """Whether a valley lies between two places. Along a funnel or a ridge, none does."""
    seen = density(first.lerp(second, torch.linspace(0, 1, 17).to(first)[:, None]))
    return bool(seen.min() < seen[[0, -1]].min() - VALLEY_NATS)


def moment_match(draws: Tensor) -> LocalGaussian:
    """With the correlations only where a few thousand draws can estimate them."""
    spread = draws.std(0).clamp_min(1e-30)
    if draws.shape[1] <= 200:
        root, failed = torch.linalg.cholesky_ex(torch.atleast_2d((draws / spread).mT.cov()))
        if not failed:
            return LocalGaussian(draws.mean(0), spread[:, None] * root)
    return LocalGaussian(draws.mean(0), spread)
