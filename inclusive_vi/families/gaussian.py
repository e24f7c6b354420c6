"""Gaussian families over the unconstrained latents."""

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.density import Affine
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.maps import Diagonal, LowRank, Map, Shear
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target

_FULL_RANK_LIMIT = 4000


class AffineFamily(WhitenedFamily):
    """Noise is mixed by a subclass's maps, then scaled and shifted, then unwhitened."""

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.loc = nn.Parameter(torch.zeros(self.size))
        self.log_scale = nn.Parameter(torch.zeros(self.size))

    def mixing(self) -> list[Map]:
        return []

    def maps(self) -> list[Map]:
        return [*self.mixing(), Diagonal(self.loc, self.log_scale), self.whitening()]

    def forward(self, batch: Batch | None = None) -> Affine:
        return Affine(self.maps(), torch.zeros_like(self.centre))


class MeanFieldGaussian(AffineFamily):
    """Independent normals, one for each coordinate."""

    correlated = False


class FullRankGaussian(AffineFamily):
    """A normal with any covariance."""

    def setup(self, target: Target) -> None:
        if target.space.size > _FULL_RANK_LIMIT:
            raise InclusiveVIError(
                f"{type(self).__name__} holds a square matrix, and is limited to {_FULL_RANK_LIMIT:,} "
                f"coordinates; this model has {target.space.size:,}. Use LowRankGaussian."
            )
        super().setup(target)
        self.lower = nn.Parameter(torch.zeros(self.size, self.size))

    def mixing(self) -> list[Map]:
        # Adam jitters every entry alike; scaled so, size^2 entries cost about as much as the mean's jitter.
        return [Shear(self.lower.tril(-1) * min(1.0, (4 / self.size) ** 0.5))]


class LowRankGaussian(AffineFamily):
    """A normal whose covariance is diagonal plus low rank.

    Args:
        rank: The number of correlated directions; at most the number of coordinates are used.
    """

    correlated = False
    patience = 50

    def __init__(self, *, rank: int = 10) -> None:
        super().__init__()
        require_at_least(1, rank=rank)
        self.rank = rank

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.entry_scale = min(1.0, (16 / self.size) ** 0.5)
        # Zero would be a saddle point.
        self.directions = nn.Parameter(0.02 * torch.randn(self.size, min(self.rank, self.size)))

    def mixing(self) -> list[Map]:
        return [LowRank(self.directions * self.entry_scale)]

    @torch.no_grad()
    def start_at(self, centre: Tensor, factor: Tensor, covering: bool = True) -> None:
        super().start_at(centre, factor, covering)
        if factor.ndim == 1:
            return
        # Probabilistic PCA of the whitened covariance: the leading directions, and one sd for the rest.
        axes, spreads, _ = torch.linalg.svd(factor / self.log_spread.exp()[:, None])
        rank = min(self.rank, self.size - 1)
        rest = spreads[rank:].square().mean() if covering else 1 / spreads[rank:].pow(-2).mean()
        lengths = (spreads[:rank].square() / rest - 1).clamp_min(1e-4).sqrt()
        self.log_spread += 0.5 * rest.log()
        self.directions[:, :rank] = axes[:, :rank] * lengths / self.entry_scale
