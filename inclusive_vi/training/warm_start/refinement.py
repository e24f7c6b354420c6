"""A short natural-gradient ascent of the ELBO, for posteriors whose mode misleads or is missing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.progress import cut_short
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian

_GOOD_SPREAD = 0.5  # an sd of the log weights that leaves nothing to mend
_MOST_REWEIGHED = 20  # coordinates
_LOST_DRAW_COST = 10.0  # nats, so that a little mass outside the support does not rule a Gaussian out


class Candidate(NamedTuple):
    gaussian: LocalGaussian
    elbo: float


def robust_elbo(log_weights: Tensor) -> float:
    finite = log_weights[log_weights.isfinite()]
    if 4 * len(finite) < len(log_weights):
        return -math.inf
    return float(finite.mean()) - _LOST_DRAW_COST * (1 - len(finite) / len(log_weights))


def refine(density: FullDensity, gaussian: LocalGaussian, noise: Noise) -> Candidate:
    """The best Gaussian nearby."""
    found, size = _by_gradients(density, gaussian, noise), len(gaussian.centre)
    if size > _MOST_REWEIGHED or density.target.batcher.looped:
        return found
    lost = density(found.gaussian.density().sample(noise.normal((64, size)))).isinf()
    return _by_weights(density, found, noise) if lost.sum() > 1 else found


def _by_weights(density: FullDensity, found: Candidate, noise: Noise) -> Candidate:
    """Matches the moments of draws under tempered importance weights. Gradients cannot see a bound."""
    gaussian, size, arrivals = found.gaussian, len(found.gaussian.centre), 0
    powers = torch.logspace(0, -8, 33).to(gaussian.centre)[:, None]
    for _ in range(40):
        white = noise.normal((256 + 32 * size, size))
        points, log_q = gaussian.density().draw(white)
        log_weights = density(points) - log_q
        if (kept := int(log_weights.isfinite().sum())) < 4 * (size + 1):
            centre = points[log_weights.argmax()] if kept else gaussian.centre
            gaussian = LocalGaussian(centre, 0.3 * gaussian.factor)
            continue
        options = (powers * log_weights).softmax(1)
        even = options.square().sum(1) < 1 / max(0.2 * kept, 2 * (size + 1))
        weights = options[even.int().argmax() if even.any() else -1]
        mean = weights @ white
        root = torch.linalg.cholesky_ex((white - mean).mT @ (weights[:, None] * (white - mean))).L
        gaussian = LocalGaussian(gaussian.centre + gaussian.factor @ mean, gaussian.factor @ root)
        found = Candidate(gaussian, float(log_weights.logsumexp(0)) - math.log(len(white)))
        if (arrivals := arrivals + int(even[0])) == 3 or cut_short():
            break
    return found


def _by_gradients(density: FullDensity, gaussian: LocalGaussian, noise: Noise) -> Candidate:
    """Each step regresses the gradient on the draws, which is Newton's method averaged over q."""
    size, dense = len(gaussian.centre), gaussian.factor.ndim == 2
    pairs = max(16 if density.target.batcher.looped else 48, int(1.25 * size) if dense else 0)
    kept: tuple[Candidate, Tensor, Tensor] | None = None
    rate, record, stalled = 0.6, -math.inf, 0
    for _ in range(80 if size <= 300 or not dense else 25):
        white = noise.normal((pairs, size))
        # With exact first and second moments, a Gaussian posterior is found without noise.
        white = torch.linalg.qr(white).Q * pairs**0.5 if dense else white * white.square().mean(0).rsqrt()
        white = torch.cat([white, -white])
        points, log_q = gaussian.density().draw(white)
        log_p, gradient = density.with_gradient(points)
        elbo, spread = robust_elbo(log_p - log_q), float((log_p - log_q).std())
        if spread < _GOOD_SPREAD:
            return Candidate(gaussian, elbo)
        if kept is None and elbo == -math.inf:
            gaussian = gaussian._replace(factor=0.2 * gaussian.factor)
            continue
        if kept is None or elbo > kept[0].elbo - 1 - 0.05 * size**0.5:
            slope = gradient @ gaussian.factor if dense else gradient * gaussian.factor
            kept, rate = (Candidate(gaussian, elbo), white, _tame(slope, white)), min(0.6, 1.5 * rate)
        else:
            rate /= 3
        record, stalled = (elbo, 0) if elbo > record + 0.05 * max(1, size / 8) else (record, stalled + 1)
        if stalled > 5 or cut_short():
            break
        gaussian = _natural_step(kept[0].gaussian, kept[1], kept[2], rate)
    return kept[0] if kept else Candidate(gaussian, -math.inf)


def _tame(slope: Tensor, white: Tensor) -> Tensor:
    """A lost draw pulls as q itself would, and no draw pulls far harder than most."""
    slope = torch.where(slope.norm(dim=1, keepdim=True).isfinite(), slope, -white)
    norms = slope.norm(dim=1, keepdim=True)
    return slope * (10 * norms.median() / norms).nan_to_num(1.0).clamp_max(1.0)


def _natural_step(gaussian: LocalGaussian, white: Tensor, slope: Tensor, rate: float) -> LocalGaussian:
    dense = gaussian.factor.ndim == 2
    if dense:
        curvatures, axes = torch.linalg.eigh(-(slope.mT @ white + white.mT @ slope) / (2 * len(white)))
        factor, pull = gaussian.factor @ axes, slope.mean(0) @ axes
    else:
        curvatures, factor, pull = -(slope * white).mean(0), gaussian.factor, slope.mean(0)
    precision = (1 + rate * (curvatures - 1)).clamp_min(0.4)
    shift = rate * pull / precision
    shift = shift * (rate * (6 + len(shift) ** 0.5) / shift.norm()).clamp_max(1.0)
    centre = gaussian.centre + (factor @ shift if dense else factor * shift)
    return LocalGaussian(centre, factor * precision.clamp_max(100).rsqrt())
