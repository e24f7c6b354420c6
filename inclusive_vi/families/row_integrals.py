"""Each row's own latents given the shared ones: a Gaussian around their mode, and integrals over them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from inclusive_vi.families.maps import Diagonal
from inclusive_vi.modelling.enumeration import combinations, count_combinations, with_continuous
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.structure import SHARED
from inclusive_vi.modelling.target import Target, count_rows, reject_non_finite
from inclusive_vi.randomness import Noise

#: From per-row points (..., draws, rows, size) to their log densities (..., draws, rows).
RowDensity = Callable[[Tensor], Tensor]

TERMS_PER_CALL = 2**13  # draws x rows
MOST_COMBINATIONS = 32  # of the values of a row's discrete latents
_NEWTON_ROUNDS, _FEW_OBSERVATIONS = 3, 4
_LENGTHS = (1.0, 6.0, 2.5, 1 / 4, 1 / 16, 1 / 128, 0.0)  # of a Newton step
_FLATTEST = 1e-4  # so that a scale grows at most a hundred times in a round


def conditional(target: Target, shared: Tensor, batch: Batch) -> tuple[RowDensity, Tensor]:
    """The rows' joint density given shared points (draws, size), and the origin of its points."""

    def density(points: Tensor) -> Tensor:
        return target.log_row_density(points, batch, shared.expand(*points.shape[:-2], -1))

    return density, shared.new_zeros((len(shared), count_rows(batch), target.row_space.size))


def locate(density: RowDensity, origin: Tensor) -> Diagonal:
    """A few Newton steps, coordinate by coordinate, on differences taken one sd apart.

    It has no parameters, so it costs nothing for rows outside the batch and serves new rows too.
    """
    size = origin.shape[-1]
    axes = torch.eye(size, dtype=origin.dtype, device=origin.device)
    probes = torch.cat([torch.zeros_like(axes[:1]), axes, -axes])[:, None, None]
    lengths = origin.new_tensor(_LENGTHS)
    centre, scale = origin, torch.ones_like(origin)
    for round_number in range(_NEWTON_ROUNDS + 1):
        middle, ahead, behind = density(centre + scale * probes).movedim(0, -1).split([1, size, size], -1)
        curvature = (2 * middle - ahead - behind).abs().clamp_min(_FLATTEST)
        curvature = curvature.nan_to_num(1.0, 1.0)  # a probe beyond a hard bound says nothing
        if round_number < _NEWTON_ROUNDS:
            step = scale * (ahead - behind).nan_to_num(0.0, 1.0, -1.0) / (2 * curvature)
            with torch.no_grad():
                heights = reject_non_finite(density(centre + lengths[:, None, None, None] * step))
                best = heights.max(0).indices  # argmax is several times slower along a leading axis
            centre = centre + lengths[best][..., None] * step
        scale = scale * curvature.rsqrt()
    return Diagonal(centre, scale.log())


def node_count(size: int) -> int:
    return min(16 * 4 ** (size - 1), 256)


def evaluations(space: Space) -> int:
    """Of one row's density, for `row_nodes`."""
    size = space.continuous_size
    each = size and node_count(size) + _NEWTON_ROUNDS * len(_LENGTHS) + (_NEWTON_ROUNDS + 1) * (2 * size + 1)
    return int(count_combinations(space)) * max(1, each)


def by_quadrature(target: Target) -> bool:
    """Whether the rows' latents are better integrated out than sampled beside the shared ones."""
    observations = math.prod(target.schema.shapes.get(target.model.observed, ()))
    return target.row_space.discrete or (target.row_space.size == 1 and observations <= _FEW_OBSERVATIONS)


def row_nodes(
    space: Space, density: RowDensity, origin: Tensor, noise: Noise | None
) -> tuple[Tensor, Tensor]:
    """`weighted_nodes` for each combination of the discrete latents' values, if there are any."""
    if not space.discrete:
        return weighted_nodes(density, origin, noise)

    def nodes(fixed: Tensor) -> tuple[Tensor, Tensor]:
        def whole(free: Tensor) -> Tensor:
            return with_continuous(space, fixed, free.nan_to_num(0.0, 0.0, 0.0))

        free = origin[..., : space.continuous_size]
        if not space.continuous_size:
            return whole(free[None]), reject_non_finite(density(whole(free[None])))
        points, log_weights = weighted_nodes(lambda at: density(whole(at)), free, noise)
        return whole(points), log_weights

    points, log_weights = zip(*map(nodes, combinations(space, origin)), strict=True)
    return torch.cat(points), torch.cat(log_weights)


def log_marginals(target: Target, shared: Tensor, batch: Batch, noise: Noise | None) -> Tensor:
    """Each row's likelihood, with its own latents integrated out: (draws, rows)."""
    return row_nodes(target.row_space, *conditional(target, shared, batch), noise)[1].logsumexp(0)


def weighted_nodes(density: RowDensity, origin: Tensor, noise: Noise | None) -> tuple[Tensor, Tensor]:
    """Points (nodes, draws, rows, size), and log weights whose exponentials sum to the integral, unbiased.

    The nodes are a randomly shifted Latin lattice under a logistic density. In one dimension that is the
    trapezoid rule, whose error is small enough to be multiplied over thousands of rows. Without
    `noise` the lattice is not shifted, and the sum is a plain quadrature.
    """
    size = origin.shape[-1]
    count = node_count(size)
    width = 1.6 if size == 1 else 0.8  # in sds; only a line has nodes to spare for its tails
    order = noise or Noise("lattice")
    strata = torch.stack([order.permutation(count) for _ in range(size)], -1).to(origin)[:, None, None]
    shift = noise.uniform(origin.shape) if noise else 0.5 / count
    tiny = torch.finfo(origin.dtype).eps
    levels = (strata / count + shift).frac().clamp(tiny, 1 - tiny)
    with torch.no_grad():  # the integral does not depend on where the nodes lie
        points, log_determinant = locate(density, origin).push(width * levels.logit())
    log_proposal = (levels * (1 - levels) / width).log().sum(-1) - log_determinant
    return points, reject_non_finite(density(points) - log_proposal) - math.log(count)


class Integrated(Target):
    """Each row's latents are integrated out by quadrature, and its likelihood is scaled by `weight`."""

    def __init__(self, target: Target, weight: float) -> None:
        vars(self).update(vars(target))
        self.structure, self.weight = SHARED, weight

    def log_likelihood(self, points: Tensor, batch: Batch) -> Tensor:
        pieces = points.reshape(-1, points.shape[-1]).split(max(1, TERMS_PER_CALL // count_rows(batch)))
        terms = [log_marginals(self, piece, batch, None) for piece in pieces]
        return self.weight * torch.cat(terms).reshape(*points.shape[:-1], -1)

    def log_density(self, points: Tensor, batch: Batch, likelihood_scale: float | Tensor = 1.0) -> Tensor:
        if not batch:
            return self.log_prior(points)
        return self.log_prior(points) + (likelihood_scale * self.log_likelihood(points, batch)).sum(-1)
