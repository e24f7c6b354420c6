"""Proposals for a population's units, which are too few to teach an encoder every kind of new one."""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.families.row_integrals import conditional, locate
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.population_views import GivenShared
from inclusive_vi.modelling.row_prior import row_prior_moments
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows, reject_non_finite
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.unit_problem import RowDensity
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_ROUNDS, _DRAWS_PER_COORDINATE, _CAPPED_SHARE, _WIDENING = 2, 96, 0.06, 1.25
_FIRST_PRIOR_SHARE, _PRIOR_SHARE = 0.5, 0.25
_REACH = 1.3  # in sds, from where the tails lengthen


class Defensive(Density):
    """q or, for a share of the draws, the prior, which reaches the tails and modes that q lacks."""

    def __init__(self, q: Density, prior: Density, share: float) -> None:
        self.q, self.prior, self.share = q, prior, share

    def sample(self, noise: Tensor) -> Tensor:
        wide = torch.special.ndtr(noise[..., -1:]) < self.share
        return torch.where(wide, self.prior.sample(noise[..., :-1]), self.q.sample(noise[..., :-1]))

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (points := self.sample(noise)), self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        narrow = self.q.log_prob(points).nan_to_num(-math.inf) + math.log1p(-self.share)
        return narrow.logaddexp(self.prior.log_prob(points) + math.log(self.share))


class _LongTailed(Density):
    """A Gaussian drawn out by sinh. Uncertain scales among the shared latents give units such tails."""

    def __init__(self, gaussian: LocalGaussian) -> None:
        self.gaussian = gaussian.density()

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (points := self.sample(noise)), self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        white, log_determinant = self.gaussian.pull(points)
        noise = _REACH * (white / _REACH).asinh()
        return (normal_log_prob(noise) - 0.5 * (white / _REACH).square().log1p()).sum(-1) - log_determinant

    def sample(self, noise: Tensor) -> Tensor:
        return self.gaussian.sample(_REACH * (noise / _REACH).sinh())


class Adapted(Family):
    """The encoder's q or, without one, a Gaussian around each unit's mode. In few coordinates it is then moved to the
    moments of its own weighted draws, whose largest weights are capped (Koblents and Miguez, 2015)."""

    def __init__(self, target: GivenShared, encoder: Family | None, noise: Noise) -> None:
        super().__init__()
        self.target, self.encoder, self.noise, self.noise_size = target, encoder, noise, target.space.size + 1

    def _first(self, batch: Batch) -> Density:
        if self.encoder is not None:
            return self.encoder(batch)
        found = locate(*conditional(self.target.whole, self.target.centre[None], batch))
        loc, log_scale = (part[0].nan_to_num(0.0, 0.0, 0.0) for part in found)
        return LocalGaussian(loc, log_scale.exp()).density()

    @torch.no_grad()
    def forward(self, batch: Batch | None = None) -> Defensive:
        assert batch is not None
        noise, size, units = self.noise, self.target.space.size, count_rows(batch)
        if not hasattr(self, "prior_centre"):
            (rows := Rows(batch)).dtype, rows.device = noise.dtype, noise.device
            self.prior_centre, self.prior_spread = row_prior_moments(self.target, rows)
        prior, q = LocalGaussian(self.prior_centre, self.prior_spread).density(), self._first(batch)
        count = _DRAWS_PER_COORDINATE * (size + 1)
        for share in (_FIRST_PRIOR_SHARE, *[_PRIOR_SHARE] * (_ROUNDS - 1)) * (size <= POLICY.few_coordinates):
            points, log_q = Defensive(q, prior, share).draw(noise.normal((count, units, size + 1)))
            log_weights = reject_non_finite(
                RowDensity(self.target)(points, batch, False)[0] - log_q
            ).clamp_min(-1e30)
            capped = log_weights.minimum(log_weights.topk(round(_CAPPED_SHARE * count), 0).values[-1])
            places = torch.arange(0.5, count).to(points)[:, None].expand(-1, units) / count
            centre, factor = moment_match(points.take_along_dim(resample(capped, places)[..., None], 0), 1.0)
            q = LocalGaussian(centre, _WIDENING * factor).density()
        if size <= POLICY.few_coordinates:
            q = _LongTailed(LocalGaussian(centre, factor))
        return Defensive(q, _LongTailed(LocalGaussian(self.prior_centre, self.prior_spread)), _PRIOR_SHARE)
