"""The local shape of a log density, from differences of its gradient. Everything is batched over starts.

A factor is (starts, size, size), or (starts, size) where a dense one would be too large. Differences are
taken along the previous factor's axes, so each pass works on a better conditioned problem than the last.
"""

import torch
from torch import Tensor

from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_FLATTEST = 1e-3  # so that a spread grows at most about thirty times in a pass
_PROBES = 16


def stretch(factor: Tensor, white: Tensor) -> Tensor:
    """Whitened vectors, (starts, count, size), in the latents' coordinates."""
    return white @ factor.mT if factor.ndim == 3 else white * factor[:, None]


def whiten_gradient(factor: Tensor, gradient: Tensor) -> Tensor:
    return gradient @ factor if factor.ndim == 3 else gradient * factor[:, None]


def reshape_factor(
    density: FullDensity, points: Tensor, factor: Tensor, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Factors of the inverse of the absolute Hessian, and for each start whether it was near that already."""
    starts, size = points.shape
    dense = factor.ndim == 3
    if dense:
        directions = torch.eye(size, dtype=points.dtype, device=points.device).expand(starts, -1, -1)
    else:
        directions = noise.normal((starts, _PROBES, size)).sign()
    width = 1e-5 if points.dtype == torch.float64 else 1e-2
    offsets = torch.cat([torch.zeros_like(points[:, None]), width * stretch(factor, directions)], 1)
    gradients = density.with_gradient(points[:, None] + offsets)[1]
    products = whiten_gradient(factor, gradients[:, :1] - gradients[:, 1:]) / width
    usable = products.square().isfinite().flatten(1).all(1)
    # Where a probe left the support, pretend the density is sharply curved: the next probes are closer.
    products = torch.where(usable[:, None, None], products, 100 * directions)
    if dense:
        curvatures, axes = torch.linalg.eigh(0.5 * (products + products.mT))
        curvatures = curvatures.abs()
        curvatures = curvatures.maximum(1e-10 * curvatures.amax(1, keepdim=True)).clamp_min(_FLATTEST)
        factor = factor @ axes * curvatures.rsqrt()[:, None]
    else:
        curvatures = products.square().mean(1).sqrt().clamp_min(_FLATTEST)
        factor = factor * curvatures.rsqrt()
    return factor, curvatures.log().abs().amax(1) < (0.5 if dense else 1.5)
