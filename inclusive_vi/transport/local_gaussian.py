"""A Gaussian around one place of a posterior, or of each unit's."""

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
_MOST_CORRELATED = 200


class ByUnit:
    """`Dense` with a matrix for each unit."""

    def __init__(self, centre: Tensor, factor: Tensor) -> None:
        spread = factor.norm(
            dim=-1, keepdim=True
        )  # rows of very different size would cost the inverse its precision
        self.centre, self.factor = centre, factor
        self.inverse = torch.linalg.inv_ex(factor / spread).inverse / spread.mT
        self.log_determinant = torch.linalg.slogdet(factor / spread).logabsdet + spread.log().sum((-2, -1))

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre + torch.einsum("uij,...uj->...ui", self.factor, source), self.log_determinant

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return torch.einsum("uij,...uj->...ui", self.inverse, image - self.centre), self.log_determinant


class LocalGaussian(NamedTuple):
    """N(centre, factor factor'), where `factor` is a square matrix or, for many coordinates, a vector of sds.

    Both may have units on a first axis.
    """

    centre: Tensor
    factor: Tensor

    def density(self) -> Transported:
        if self.factor.ndim == self.centre.ndim:
            return Transported([Diagonal(self.centre, self.factor.log())])
        return Transported([dense_map(*self) if self.centre.ndim == 1 else ByUnit(*self)])

    def select(self, units: Tensor) -> "LocalGaussian":
        return LocalGaussian(self.centre[units], self.factor[units])

    def among(self, continuous: Tensor) -> "LocalGaussian":
        """As part of points that have other coordinates too, which its map then leaves exactly as they are."""
        if continuous.all():
            return self
        index, shape = continuous.nonzero()[:, 0], (*self.centre.shape[:-1], len(continuous))
        centre, factor = (
            self.centre.new_zeros(shape).index_copy(-1, index, self.centre),
            self.centre.new_ones(shape),
        )
        if self.factor.ndim == self.centre.ndim:
            return LocalGaussian(centre, factor.index_copy(-1, index, self.factor))
        factor = factor.diag_embed()
        factor[..., index[:, None], index] = self.factor
        return LocalGaussian(centre, factor)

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


def moment_match(draws: Tensor, shrinkage: float = 0.0) -> LocalGaussian:
    """Of (draws, size) or (draws, units, size). `shrinkage` is of the correlations, in draws for each coordinate.

    They are left out where even a few thousand draws could not estimate them.
    """
    count, size = len(draws), draws.shape[-1]
    if not size:  # every latent is discrete
        return LocalGaussian(draws[0], draws[0])
    centre, spread = draws.mean(0), draws.std(0).clamp_min(torch.finfo(draws.dtype).tiny ** 0.5)
    if size > _MOST_CORRELATED:
        return LocalGaussian(centre, spread)
    white, identity = ((draws - centre) / spread).movedim(0, -1), torch.ones_like(centre).diag_embed()
    correlation = (white @ white.mT / (count - 1)).lerp(
        identity, shrinkage * size / (count + shrinkage * size)
    )
    root, failed = torch.linalg.cholesky_ex(correlation)
    return LocalGaussian(centre, spread[..., None] * torch.where(failed[..., None, None] > 0, identity, root))
