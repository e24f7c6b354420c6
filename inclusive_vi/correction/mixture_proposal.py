"""A proposal for what one q and HMC both serve badly: separate modes, and a peak against a wall.

It is a mixture of Gaussians with wide tails, fitted by importance-weighted EM (population Monte Carlo), so
each mode's share of it is that mode's share of the evidence.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import (
    MOST_MODES,
    SEARCHED_SIZE,
    LocalGaussian,
    moment_match,
    parted,
)

#: Each component is itself a mixture of these widths, in these shares.
_WIDTHS, _WIDTH_SHARES = (1.0, 2.0, 5.0), (0.8, 0.15, 0.05)
_FEW_COORDINATES, _PARTS = 10, 4  # among so few, several components can follow one mode's shape
_ROUNDS, _DRAWS = 6, 4096
_EVEN_SHARE = 0.1  # of the draws, so that no component is starved
_NEGLIGIBLE = 1e-4


class Mixture:
    """`modes[k]` is the number of the mode that component k began at."""

    def __init__(self, density: FullDensity, starts: list[LocalGaussian], noise: Noise) -> None:
        self.density, self.noise, size = density, noise, len(starts[0].centre)
        parts = max(1, min(_PARTS, 2 * _PARTS // len(starts))) if size <= _FEW_COORDINATES else 1
        centres, factors = (
            torch.stack(items).repeat_interleave(parts, 0) for items in zip(*starts, strict=True)
        )
        offsets = factors @ noise.normal((len(centres), size, 1))
        self.centres, self.factors = centres + 0.5 * (parts > 1) * offsets[..., 0], factors
        self.modes = torch.arange(len(centres), device=centres.device) // parts
        self.shares = torch.full_like(centres[:, 0], 1 / len(centres))
        self.widths, self.width_shares = centres.new_tensor(_WIDTHS), centres.new_tensor(_WIDTH_SHARES)

    @property
    def mode_shares(self) -> list[float]:
        return self.modes.bincount(self.shares).tolist()

    def notes(self) -> list[str]:
        held: dict[int, float] = {}  # by a mode's largest component, since one may have left its own mode
        if not self.modes.any():
            return []
        for part in self.shares.argsort(descending=True).tolist():
            joined = (
                known for known in held if not parted(self.density, self.centres[known], self.centres[part])
            )
            mode = next(joined, part)
            held[mode] = held.get(mode, 0.0) + float(self.shares[part])
        shares = sorted((share for share in held.values() if share > 0.005), reverse=True)
        if len(shares) < 2:
            return []
        listed = ", ".join(f"{share:.0%}" for share in shares)
        return [
            f"The posterior has {len(shares)} separate modes, which hold {listed} of it, and a mean may lie "
            "between them. If they are relabellings of one another, order the latents with ivi.ordered."
        ]

    def propose(self, count: int) -> tuple[Tensor, Tensor]:
        """Points and their log importance weights."""
        points = self._sample(count)
        return points, self.density(points) - self._log_terms(points).logsumexp(0)

    def adapt(self, count: int) -> None:
        points = self._sample(count)
        terms = self._log_terms(points)
        weights = (self.density(points) - terms.logsumexp(0)).softmax(0).nan_to_num(0.0) * terms.softmax(0)
        shares = weights.sum(1)
        weights = (weights / shares[:, None]).nan_to_num(0.0)
        # A component moves only as far as the number of its draws warrants.
        effective = weights.square().sum(1).reciprocal().nan_to_num(0.0, 0.0)
        trust = (effective / (effective + 2 * points.shape[1]))[:, None, None]
        white = self._whiten(points)
        mean = weights[:, None] @ white
        spread = (white - mean).mT @ (weights[..., None] * (white - mean))
        self.centres = self.centres + (trust * mean @ self.factors.mT)[:, 0]
        identity = torch.ones_like(points[0]).diag()
        self.factors = self.factors @ torch.linalg.cholesky(identity.lerp(spread, trust))
        self.shares = shares if shares.sum() > 0 else self.shares

    def _chances(self) -> Tensor:
        """(components, widths)."""
        return ((1 - _EVEN_SHARE) * self.shares + _EVEN_SHARE / len(self.shares))[:, None] * self.width_shares

    def _sample(self, count: int) -> Tensor:
        cumulative = self._chances().flatten().cumsum(0)
        chosen = torch.searchsorted(cumulative[:-1], self.noise.uniform((count,)))
        points = self.widths[chosen % len(_WIDTHS), None] * self.noise.normal((count, self.centres.shape[1]))
        for number, (centre, factor) in enumerate(zip(self.centres, self.factors, strict=True)):
            own = chosen // len(_WIDTHS) == number
            points[own] = centre + points[own] @ factor.mT
        return points

    def _whiten(self, points: Tensor) -> Tensor:
        pairs = zip(self.centres, self.factors, strict=True)
        return torch.stack([LocalGaussian(*pair).density().pull(points)[0] for pair in pairs])

    def _log_terms(self, points: Tensor) -> Tensor:
        """What each component adds to the mixture's density: (components, points)."""
        size = points.shape[1]
        squares = torch.cat([self._whiten(piece).square().sum(-1) for piece in points.split(_DRAWS)], 1)
        scales = torch.linalg.slogdet(self.factors).logabsdet[:, None] + size * self.widths.log()
        heights = self._chances().log() - scales - 0.5 * size * math.log(2 * math.pi)
        return (heights[:, None] - 0.5 * squares[..., None] / self.widths**2).logsumexp(-1)


def fit_mixture(
    approximation: Approximation, density: FullDensity, most_draws: int, noise: Noise
) -> Mixture | None:
    """None if the posterior needs none, or may have modes that the warm start did not meet."""
    target, size = density.target, density.target.space.size
    walled = bool(target.batcher.walls) and size <= _FEW_COORDINATES
    if size > SEARCHED_SIZE or not (walled or approximation.other_modes):
        return None
    count = min(_DRAWS, most_draws)
    points, log_weights = approximation.propose(density.rows, count, noise)
    others = [LocalGaussian(*mode) for mode in approximation.other_modes]
    # q may have spread over several modes. The one that it began at has the draws that no other claims.
    distances = [other.density().pull(points)[0].norm(dim=1) for other in others]
    unclaimed = torch.stack([torch.full_like(log_weights, math.inf), *distances]).amin(0) > 3 + size**0.5
    usable = log_weights.isfinite() & unclaimed
    if usable.sum() <= 2 * size:
        return None
    capped = log_weights.where(usable, -math.inf).clamp_max(log_weights[usable].quantile(0.9))
    cumulative = capped.softmax(0).cumsum(0)
    resampled = points[torch.searchsorted(cumulative[:-1], noise.uniform((count,)))]
    first, peak = moment_match(resampled), resampled[density(resampled[:256]).argmax()]
    others = [other for other in others if parted(density, peak, other.centre)]
    if first.factor.ndim < 2 or not (walled or others):
        return None
    mixture = Mixture(density, [first, *others], noise)
    for _ in range(_ROUNDS):
        mixture.adapt(count)
        if not walled and sum(mixture.mode_shares[1:]) < _NEGLIGIBLE**2:
            return None
    crowded = len(approximation.other_modes) + 1 >= MOST_MODES and min(mixture.mode_shares) > _NEGLIGIBLE
    return None if crowded else mixture
