"""A search for posterior mass where the chains never went: far tails, plateaus and other modes.

Chains can agree with one another and all miss the same thing. So draws from much wider Gaussians, and from
the warm start's other modes, are importance weighted, and those beyond the chains' range are added up.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.local_gaussian import LocalGaussian, moment_match
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_WIDENINGS = (1.5, 2.5, 5.0, 20.0, 200.0)
_MOST_MISSED_VARIANCE = 0.12  # as a share of the variance seen; about half as much in the sd
_FARTHEST_TRANSFORMED = 15.0  # beyond exp(15), special functions in a model return rounding noise


def tail_problems(
    density: FullDensity,
    draws: Tensor,
    other_modes: list[LocalGaussian],
    log_evidence: float | None,
    count: int,
    noise: Noise,
) -> list[str]:
    """`draws` are (draws, size); `count` more are taken from each wide Gaussian. The evidence may be unknown."""
    bulk = moment_match(draws)
    if log_evidence is None:  # too high if anything, which errs against a false alarm
        sample = draws[:: math.ceil(len(draws) / count)]
        log_evidence = float((density(sample) - bulk.density().log_prob(sample)).median())
    probes = [bulk._replace(factor=widening * bulk.factor) for widening in _WIDENINGS] + other_modes
    missed = _missed_variance(density, draws, probes, log_evidence, count, noise)
    if missed.sum(0).max() > _MOST_MISSED_VARIANCE:  # one lucky draw can do that, so look harder
        missed = (missed + 7 * _missed_variance(density, draws, probes, log_evidence, 7 * count, noise)) / 8
    share, worst = missed.sum(0).max(0)
    if not share > _MOST_MISSED_VARIANCE:
        return []
    name = density.target.space.names[int(worst)]
    if missed[len(_WIDENINGS) :, worst].sum() > 0.5 * share:
        return [
            f"The starts disagree: another mode holds mass that the draws miss, most of all in {name}. If the "
            "modes are relabellings of one another, order the latents with ivi.ordered; otherwise fit each apart."
        ]
    return [
        f"There is posterior mass far beyond the draws of {name}, enough to change its sd. The posterior may be "
        "improper, have very heavy tails or another mode. Try a firmer prior."
    ]


def _missed_variance(
    density: FullDensity,
    draws: Tensor,
    probes: list[LocalGaussian],
    log_evidence: float,
    count: int,
    noise: Noise,
) -> Tensor:
    """(probes, quantities): the variance that lies outside the draws' range, relative to that inside."""
    space = density.target.space
    gaussians = [probe.density() for probe in probes]
    points = torch.stack([gaussian.sample(noise.normal((count, space.size))) for gaussian in gaussians])
    log_mixture = torch.stack([gaussian.log_prob(points) for gaussian in gaussians]).logsumexp(0)
    log_mass = density(points) - log_mixture - log_evidence - math.log(count)
    for name, transform in space.transforms.items():
        if transform is not None:
            offset = (points - probes[0].centre)[..., space.slices[name]]
            log_mass = log_mass.masked_fill(offset.abs().amax(-1) > _FARTHEST_TRANSFORMED, -math.inf)
    seen, values = space.flatten(draws), space.flatten(points)
    margin = 1e-9 * seen.abs().amax(0)  # a constant entry, as in a correlation factor, differs by rounding
    outside = (values < seen.amin(0) - margin) | (values > seen.amax(0) + margin)
    log_squares = 2 * ((values - seen.mean(0)).abs() / seen.std(0)).log()
    return torch.where(outside, (log_mass[..., None] + log_squares).exp().nan_to_num(0.0), 0.0).sum(1)
