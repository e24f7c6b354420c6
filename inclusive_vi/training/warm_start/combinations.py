"""For shared discrete latents: the Laplace approximation at each combination of their values."""

import math

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.families.discrete_mixture import DiscreteMixture
from inclusive_vi.modelling.enumeration import with_continuous
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_ROUNDS, _ARRIVED, _HOPELESS = 40, 0.01, 30.0  # the last two in nats
_LENGTHS = (1.0, 3.0, 0.3, 0.05, 0.005, 0.0)  # of a Newton step
_STARTS, _DIFFERENCE, _FLATTEST = 16, 1e-4, 1e-6
_WIDENING = 1.1


def start_combinations(family: DiscreteMixture, density: FullDensity, noise: Noise) -> None:
    space = family.space
    if not family.enumerated:
        return _start_independent(family, density, noise)
    table, heights = family.table, density(family.table)
    if size := space.continuous_size:
        starts = torch.cat([table.new_zeros((1, size)), noise.normal((_STARTS, size))])
        tried = torch.stack(
            [density(with_continuous(space, table, at.expand(len(table), -1))) for at in starts]
        )
        heights, centres, roots = _newton(density, table, starts[tried.argmax(0)])
        # A combination may have stopped at a poor mode, or on its way, so each also sets out from the best one's.
        other = _newton(density, table, centres[heights.argmax()].expand_as(centres), heights)
        better = other[0] > heights + 1
        heights[better], centres[better], roots[better] = (part[better] for part in other)
        family.centres.copy_(centres)
        family.roots.copy_(roots / _WIDENING)
        heights = heights - roots.diagonal(0, -2, -1).log().sum(-1)
    if heights.isfinite().any():
        family.log_chances.copy_(heights.log_softmax(0))


def _newton(
    density: FullDensity, table: Tensor, centres: Tensor, rivals: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each combination's greatest density, its place, and the Cholesky factor of the curvature there.

    With `rivals`, only those climb that begin higher than these.
    """
    space, size, centres = density.target.space, centres.shape[1], centres.clone()
    continuous, axes = space.continuous_mask(table.device), torch.eye(size).to(table)
    heights, roots = density(with_continuous(space, table, centres)), axes.repeat(len(table), 1, 1)
    going = (heights > (-math.inf if rivals is None else rivals + 1)).nonzero()[:, 0]
    for number in range(_ROUNDS):
        if not len(going) or progress.cut_short():
            break
        own, centre = table[going], centres[going]
        widths = _DIFFERENCE / roots[going].norm(dim=-1)
        probes = centre + torch.cat([0 * axes[:1], axes])[:, None] * widths
        slopes = density.with_gradient(with_continuous(space, own, probes))[1][..., continuous].nan_to_num(
            0, 0, 0
        )
        curvature = (slopes[0] - slopes[1:]).transpose(0, 1) / widths[..., None]
        roots[going] = root = _positive_root((curvature + curvature.mT) / 2)
        step = torch.cholesky_solve(slopes[0][..., None], root)[..., 0]
        tried = centre + table.new_tensor(_LENGTHS)[:, None, None] * step
        found, best = density(with_continuous(space, own, tried)).max(0)
        gain, heights[going] = found - heights[going], found
        centres[going] = tried.take_along_dim(best[None, :, None], 0)[0]
        going = going[(gain > _ARRIVED) & (found + (_ROUNDS - number) * gain > heights.max() - _HOPELESS)]
    return heights, centres, roots


def _positive_root(curvature: Tensor) -> Tensor:
    """Where the density bends upwards or not at all, the size of the bend is taken."""
    scales = curvature.diagonal(0, -2, -1).abs().clamp_min(_FLATTEST).sqrt()
    scaled = curvature / scales[..., None] / scales[:, None]
    root, failed = torch.linalg.cholesky_ex(scaled)
    values, axes = torch.linalg.eigh(scaled[failed > 0].nan_to_num(0.0, 0.0, 0.0).clamp(-1e3, 1e3))
    root[failed > 0] = torch.linalg.cholesky(axes * values.abs().clamp_min(_FLATTEST)[:, None] @ axes.mT)
    return scales[..., None] * root


def _start_independent(family: DiscreteMixture, density: FullDensity, noise: Noise) -> None:
    """At the mode of the continuous latents, given the best of some random values of the discrete ones."""
    space = family.space
    if 0 < space.continuous_size <= 200:
        points = family().sample(noise.normal((_STARTS, family.noise_size)))
        heights, centres, roots = _newton(density, points, points[:, space.continuous_mask(points.device)])
        family.centres.copy_(centres[heights.argmax()])
        family.roots.copy_(roots[heights.argmax()].norm(dim=-1))
