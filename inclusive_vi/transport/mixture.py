"""A proposal for what one q and HMC both serve badly: separate modes, and a peak against a bound.

It is a mixture of Gaussians with wide tails, fitted by importance-weighted EM (population Monte Carlo), so
each mode's share of it is that mode's share of the evidence.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian

#: Each component is itself a mixture of these widths, in these shares.
_WIDTHS, _WIDTH_SHARES = (1.0, 2.0, 5.0), (0.8, 0.15, 0.05)
_EVEN_SHARE = 0.1  # of the draws, so that no component is starved
_NUMBERS_AT_ONCE = 2**19


class Mixture:
    """One for each unit. Points are (count, units, size).

    Attributes:
        centres: (units, components, size). `factors` has a matrix for each, and `shares` a number.
    """

    def __init__(self, centres: Tensor, factors: Tensor) -> None:
        self.centres, self.factors = centres, factors
        self.shares = torch.full_like(centres[..., 0], 1 / centres.shape[1])
        self.widths, self.width_shares = centres.new_tensor(_WIDTHS), centres.new_tensor(_WIDTH_SHARES)

    def sample(self, count: int, noise: Noise) -> Tensor:
        units, _, size = self.centres.shape
        chosen = resample(self._chances().flatten(1).log().mT, noise.uniform((count, units)))
        white = self.widths[chosen % len(_WIDTHS), None] * noise.normal((count, units, size))
        points = torch.zeros_like(white)
        for number, parts in enumerate(zip(self.centres.unbind(1), self.factors.unbind(1), strict=True)):
            own = (chosen // len(_WIDTHS) == number)[..., None]
            points = torch.where(own, parts[0] + torch.einsum("uij,nuj->nui", parts[1], white), points)
        return points

    def log_prob(self, points: Tensor) -> Tensor:
        pieces = points.split(max(1, _NUMBERS_AT_ONCE // self.centres.numel()))
        return torch.cat([self.parts(piece)[1].logsumexp(1).mT for piece in pieces])

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points as each component whitens them, (units, components, count, size), and what it adds to the
        log density at each."""
        size = points.shape[-1]
        (whitening,) = LocalGaussian(self.centres.flatten(0, 1), self.factors.flatten(0, 1)).density().maps
        inverse = whitening.inverse.view(self.factors.shape)  # type: ignore[attr-defined]
        white = (points.transpose(0, 1)[:, None] - self.centres[:, :, None]) @ inverse.mT
        scales = whitening.log_determinant.view(self.shares.shape)[..., None]  # type: ignore[attr-defined]
        heights = self._chances().log() - scales - size * (self.widths.log() + 0.5 * math.log(2 * math.pi))
        squares = torch.linalg.vecdot(white, white)
        first, *others = (heights[..., [at]] - 0.5 / width**2 * squares for at, width in enumerate(_WIDTHS))
        for term in others:
            first = first.logaddexp(term)
        return white, first

    def adapt(self, white: Tensor, terms: Tensor, log_weights: Tensor) -> None:
        """One step of EM, from the `parts` of its own draws and their log weights, (count, units)."""
        weights = log_weights.softmax(0).nan_to_num(0.0).mT[:, None] * terms.softmax(1)
        shares = weights.sum(-1)
        weights = (weights / shares[..., None]).nan_to_num(0.0)
        # A component moves only as far as the number of its draws warrants.
        effective = weights.square().sum(-1).reciprocal().nan_to_num(0.0, 0.0)
        trust = (effective / (effective + 2 * white.shape[-1]))[..., None, None]
        mean = weights[..., None, :] @ white
        spread = (white - mean).mT @ (weights[..., None] * (white - mean))
        identity = torch.ones_like(self.centres).diag_embed()
        root, failed = torch.linalg.cholesky_ex(identity.lerp(spread, trust))
        sound = (failed == 0)[..., None, None]
        self.centres = self.centres + torch.where(sound, trust * mean @ self.factors.mT, 0.0)[..., 0, :]
        self.factors = self.factors @ root.where(sound, identity)
        self.shares = shares.where(shares.sum(1, keepdim=True) > 0, self.shares)

    def _chances(self) -> Tensor:
        """(units, components, widths)."""
        shares = (1 - _EVEN_SHARE) * self.shares + _EVEN_SHARE / self.shares.shape[1]
        return shares[..., None] * self.width_shares
