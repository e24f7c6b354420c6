"""A model with per-row latents as one of shared latents alone, which is what the warm start can climb."""

import copy

import torch
from torch import Tensor

from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.row_integrals import Integrated
from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.training.warm_start.climbing import climb
from inclusive_vi.training.warm_start.refinement import robust_elbo
from inclusive_vi.transport.local_gaussian import LocalGaussian

_SEARCH_ROWS = 512  # each costs some fifty evaluations
_TERMS_PER_PASS = 5 * 10**5  # draws x rows
_ROUNDS, _JUDGING_DRAWS, _POINTS_PER_GRADIENT = 6, 4, 2


class _InPieces(FullDensity):
    """A gradient holds every node of every row and point, so few points go into one."""

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pieces = points.reshape(-1, points.shape[-1]).split(_POINTS_PER_GRADIENT)
        values, gradients = zip(*map(super().with_gradient, pieces), strict=True)
        return torch.cat(values).reshape(points.shape[:-1]), torch.cat(gradients).reshape(points.shape)


def with_rows_integrated(
    approximation: Approximation, rows: Rows, noise: Noise
) -> tuple[Approximation, Rows]:
    """A stand-in that shares the family, and the sample of rows that it is to be given."""
    target, family, sample = approximation.target, approximation.family, subsample(rows, _SEARCH_ROWS, noise)
    kept = {id(target): Integrated(target, rows.count / sample.count), id(family): family}
    return copy.deepcopy(approximation, kept), sample


def settle_on_all_rows(approximation: Approximation, rows: Rows, noise: Noise) -> None:
    """From the sample's posterior to the table's, by Newton's method.

    It lies many sds away, and along correlated directions noisy minibatches would never get there.
    """
    target, family = approximation.target, approximation.family
    if rows.count <= _SEARCH_ROWS or not isinstance(family, WhitenedFamily):
        return

    def density_for(points: int) -> FullDensity:
        sample = subsample(rows, max(_SEARCH_ROWS, _TERMS_PER_PASS // points), noise)
        return _InPieces(Integrated(target, rows.count / sample.count), sample)

    size, full = target.space.size, density_for(_JUDGING_DRAWS)
    found = LocalGaussian(family.centre, family.factor if family.dense else family.log_spread.exp())
    factor = found.factor.diag() if found.factor.ndim == 1 and size <= DENSE_LIMIT else found.factor
    *_, end = climb(
        full, found.centre[None], factor[None], noise, rounds=_ROUNDS, shape_from=density_for(size)
    )
    white = noise.normal((_JUDGING_DRAWS, size))

    def elbo(gaussian: LocalGaussian) -> float:
        points, log_q = gaussian.density().draw(white)
        return robust_elbo(full(points) - log_q)

    settled = LocalGaussian(end.points[0], end.factor[0])
    if elbo(settled) > elbo(found):  # in a funnel the mode is worse
        family.start_at(*settled, covering=approximation.objective.covering)
