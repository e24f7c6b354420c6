"""A proposal for what one q and HMC both serve badly: separate modes, and a peak against a bound.

It is a mixture of Gaussians with wide tails, fitted by importance-weighted EM (population Monte Carlo), so
each mode's share of it is that mode's share of the evidence.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import ByUnit

#: Each component is itself a mixture of these widths, in these shares.
_WIDTHS, _WIDTH_SHARES = (1.0, 2.0, 5.0), (0.8, 0.15, 0.05)
_EVEN_SHARE = 0.1  # of the draws, so that no component is starved
_IDLE = 0.1  # of an even share
_NEGLIGIBLE = -25.0  # a log; smaller numbers would turn subnormal, and slow
_NUMBERS_AT_ONCE = 2**18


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
        own = torch.arange(units, device=chosen.device), chosen // len(_WIDTHS)
        offsets = sum(self.factors[..., axis][own] * white[..., [axis]] for axis in range(size))
        return self.centres[own] + offsets

    def log_prob(self, points: Tensor) -> Tensor:
        pieces = points.split(max(1, _NUMBERS_AT_ONCE // self.centres.numel()))
        return torch.cat([self.parts(piece)[1].logsumexp(1).mT for piece in pieces])

    def parts(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The points as each component whitens them, and what it adds to the log density at each.

        Both have the count last, (units, components, size, count) and (units, components, count), which is
        several times faster than a short last axis.
        """
        size, whitening = points.shape[-1], ByUnit(self.centres, self.factors)
        white = whitening.inverse @ (points.permute(1, 2, 0).contiguous()[:, None] - self.centres[..., None])
        heights = self._chances().log() - whitening.log_determinant[..., None] - size * self.widths.log()
        squares = white.square().sum(2)
        # The widest is taken out, so that no exponential overflows.
        widest = heights[..., -1:] - 0.5 / _WIDTHS[-1] ** 2 * squares
        ratios = (
            (heights[..., [at]] - 0.5 / width**2 * squares - widest)
            .clamp(_NEGLIGIBLE, -_NEGLIGIBLE * 3)
            .exp()
            for at, width in enumerate(_WIDTHS[:-1])
        )
        return white, widest + sum(ratios, torch.ones_like(widest)).log() - 0.5 * size * math.log(2 * math.pi)

    def adapt(self, white: Tensor, terms: Tensor, log_weights: Tensor) -> None:
        """One step of EM, from the `parts` of its own draws and their log weights, (count, units)."""
        logs = log_weights.log_softmax(0).mT[:, None] + terms - terms.logsumexp(1, keepdim=True)
        totals = logs.nan_to_num_(-math.inf, neginf=-math.inf).logsumexp(-1, keepdim=True)
        logs = (logs - totals).nan_to_num_(_NEGLIGIBLE)
        weights = logs.clamp_min(_NEGLIGIBLE).exp() * (logs > _NEGLIGIBLE)
        # A component moves only as far as the number of its draws warrants.
        effective = weights.square().sum(-1).reciprocal().nan_to_num(0.0, 0.0)
        trust = (effective / (effective + 2 * white.shape[2]))[..., None, None]
        weighted = white * weights[:, :, None]
        mean = weighted.sum(-1, keepdim=True)
        identity = torch.ones_like(self.centres).diag_embed()
        root, failed = torch.linalg.cholesky_ex(identity.lerp(weighted @ white.mT - mean @ mean.mT, trust))
        sound = (failed == 0)[..., None, None]
        self.centres = self.centres + torch.where(sound, trust * self.factors @ mean, 0.0)[..., 0]
        self.factors = self.factors @ root.where(sound, identity)
        shares = totals[..., 0].exp()
        self.shares = shares.where(shares.sum(1, keepdim=True) > 0, self.shares)

    def relocate(self, points: Tensor, terms: Tensor, log_weights: Tensor, noise: Noise) -> None:
        """Move each idle component to a draw of great weight, with the shape of the one that proposed it, halved."""
        idle = self.shares < _IDLE / self.shares.shape[1]
        chosen = resample(2 * log_weights, noise.uniform(self.shares.shape).mT).mT
        units = torch.arange(len(chosen), device=chosen.device)[:, None]
        nearest = terms.take_along_dim(chosen[:, None], 2).argmax(1)
        self.centres = torch.where(idle[..., None], points[chosen, units], self.centres)
        self.factors = torch.where(idle[..., None, None], 0.5 * self.factors[units, nearest], self.factors)
        shares = self.shares.masked_fill(idle, 0.5 / self.shares.shape[1])
        self.shares = shares / shares.sum(1, keepdim=True)

    def _chances(self) -> Tensor:
        """(units, components, widths)."""
        shares = (1 - _EVEN_SHARE) * self.shares + _EVEN_SHARE / self.shares.shape[1]
        return shares[..., None] * self.width_shares
