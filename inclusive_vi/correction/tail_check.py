"""A search for posterior mass where the chains never went: far tails, plateaus and other modes.

Chains can agree with one another and all miss the same thing. So draws from much wider Gaussians, and from
the warm start's other modes, are importance weighted, and those beyond the chains' range are added up.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from inclusive_vi.correction.rounding_check import rounding_noise
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_WIDENINGS = (1.5, 2.5, 5.0, 20.0, 200.0)
_MOST_MISSED_VARIANCE = 0.12  # as a share of the variance seen; about half as much in the sd
_MOST_MISSED_MASS = 0.01
_FARTHEST_TRANSFORMED = 15.0  # beyond exp(15), special functions in a model return rounding noise
_TRIED_FOR_NOISE, _HOPELESS_NOISE = 128, 10.0  # points, and nats
_RETURNING_CHAINS = 32


def tail_problems(
    density: FullDensity,
    draws: Tensor,
    other_modes: list[LocalGaussian],
    log_evidence: float | None,
    count: int,
    noise: Noise,
    heavy: Sequence[int] = (),
    walk: Callable[[Tensor], Tensor] | None = None,
) -> list[str]:
    """
    Args:
        draws: (draws, size). `count` more are taken from each wide Gaussian.
        log_evidence: None if it is unknown.
        heavy: The entries whose sd is not vouched for, so that only the mass that is missed counts.
        walk: From points to some moves of the chains that made the draws, (moves, points, size).
    """
    bulk = moment_match(draws)
    if log_evidence is None:  # too high if anything, which errs against a false alarm
        sample = draws[:: math.ceil(len(draws) / count)]
        log_evidence = float((density(sample) - bulk.density().log_prob(sample)).median())
    probes = [bulk._replace(factor=widening * bulk.factor) for widening in _WIDENINGS] + other_modes
    beyond = _Beyond(density, draws, heavy)
    points, missed = beyond.probed(probes, log_evidence, count, noise)
    if missed.sum((0, 1)).max() > _MOST_MISSED_VARIANCE:  # one lucky draw can do that, so look harder
        more_points, more = beyond.probed(probes, log_evidence, 7 * count, noise)
        points, missed = torch.cat([points, more_points], 1), torch.cat([missed, 7 * more], 1) / 8
        # Far out, the rounding of a function such as lgamma can look like mass.
        weightiest = missed.amax(-1).flatten().argsort(descending=True)[:_TRIED_FOR_NOISE]
        noisy = rounding_noise(density, points.flatten(0, 1)[weightiest], noise) > _HOPELESS_NOISE
        missed.view(-1, missed.shape[-1])[weightiest[noisy]] = 0.0
    shares = missed.sum((0, 1))
    if walk is not None and (alarming := shares > _MOST_MISSED_VARIANCE).any():
        blame = missed[..., alarming].sum(-1).flatten().clamp_max(1e100).cumsum(0)
        chosen = torch.searchsorted(blame, noise.uniform((_RETURNING_CHAINS,)) * blame[-1]).clamp_max(
            len(blame) - 1
        )
        shares = shares.minimum(beyond.bound(points.flatten(0, 1)[chosen], walk))
    share, worst = shares.max(0)
    if not share > _MOST_MISSED_VARIANCE:
        return []
    name = density.target.results.names[int(worst)]
    if missed[len(_WIDENINGS) :, :, worst].sum() > 0.5 * missed[..., worst].sum():
        return [
            f"The starts disagree: another mode holds mass that the draws miss, most of all in {name}. If the "
            "modes are relabellings of one another, order the latents with ivi.ordered; otherwise fit each apart."
        ]
    return [
        f"There is posterior mass far beyond the draws of {name}, enough to change its sd. The posterior may be "
        "improper, have very heavy tails or another mode. Try a firmer prior."
    ]


class _Beyond:
    """What lies outside the draws' range, as a share of each quantity's variance inside it."""

    def __init__(self, density: FullDensity, draws: Tensor, heavy: Sequence[int]) -> None:
        self.density, self.space, self.heavy = density, density.target.results, list(heavy)
        seen = self.space.flatten(draws)
        margin = 1e-9 * seen.abs().amax(
            0
        )  # a constant entry, as in a correlation factor, differs by rounding
        self.low, self.high, self.count = seen.amin(0) - margin, seen.amax(0) + margin, len(draws)
        self.mean, self.sd = seen.mean(0), seen.std(0)

    def _log_squares(self, points: Tensor) -> Tensor:
        values = self.space.flatten(points)
        log_squares = 2 * ((values - self.mean).abs() / self.sd).log()
        log_squares[..., self.heavy] = math.log(_MOST_MISSED_VARIANCE / _MOST_MISSED_MASS)
        return log_squares.masked_fill_(~((values < self.low) | (values > self.high)), -math.inf)

    def probed(
        self, probes: list[LocalGaussian], log_evidence: float, count: int, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """The weightiest of `count` points from each probe, and what each adds: (probes, points, quantities)."""
        space, gaussians = self.space.coordinates, [probe.density() for probe in probes]
        points = torch.stack([gaussian.sample(noise.normal((count, space.size))) for gaussian in gaussians])
        log_mixture = torch.stack([gaussian.log_prob(points) for gaussian in gaussians]).logsumexp(0)
        log_mass = self.density(points) - log_mixture - log_evidence - math.log(count)
        for name, transform in space.transforms.items():
            if transform is not None:
                offset = (points - probes[0].centre)[..., space.slices[name]]
                log_mass = log_mass.masked_fill(offset.abs().amax(-1) > _FARTHEST_TRANSFORMED, -math.inf)
        kept = (log_mass > -200).any(0) | (torch.arange(count, device=points.device) == 0)
        points, log_mass = points[:, kept], log_mass[:, kept]
        return points, (log_mass[..., None] + self._log_squares(points)).exp().nan_to_num(0.0)

    def bound(self, points: Tensor, walk: Callable[[Tensor], Tensor]) -> Tensor:
        """The most that can be missed where these points lie, if chains that start there soon come back.

        In many dimensions one point's weight can be far too large. But chains enter a place as often as they leave
        it, and the draws never entered: so, at three entries, it holds at most three stays' worth of them.
        """
        squares = self._log_squares(torch.cat([points[None], walk(points)])).exp()
        began_outside = squares[0] > 0
        stuck = (squares > 0).all(0).any(0)
        stay = (squares.sum(0) * began_outside).sum(0) / began_outside.sum(0)
        return (3 * stay / self.count).nan_to_num(nan=math.inf).masked_fill(stuck, math.inf)
