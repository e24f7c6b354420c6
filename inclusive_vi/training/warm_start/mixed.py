"""A model with per-row latents as one of shared latents alone, which is what the warm start can climb."""

import copy

import torch
from torch import Tensor

from inclusive_vi.estimators.row_integrals import conditional, weighted_nodes
from inclusive_vi.models.clustering import subsample
from inclusive_vi.models.rows import Batch, Rows
from inclusive_vi.models.target import Target, count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise

_MOST_ROWS = 512  # each costs some fifty evaluations; training makes up the difference
_TERMS_PER_CALL = 2**13  # draws x rows


class _Integrated(Target):
    """Each row's latents are integrated out by quadrature, and its likelihood is scaled by `weight`."""

    def __init__(self, target: Target, weight: float) -> None:
        vars(self).update(vars(target))
        self.structure, self.weight = "shared", weight

    def log_likelihood(self, points: Tensor, batch: Batch) -> Tensor:
        pieces = points.reshape(-1, points.shape[-1]).split(max(1, _TERMS_PER_CALL // count_rows(batch)))
        terms = [weighted_nodes(*conditional(self, piece, batch), None)[1].logsumexp(0) for piece in pieces]
        return self.weight * torch.cat(terms).reshape(*points.shape[:-1], -1)

    def log_density(self, points: Tensor, batch: Batch, likelihood_scale: float | Tensor = 1.0) -> Tensor:
        return self.log_prior(points) + (likelihood_scale * self.log_likelihood(points, batch)).sum(-1)


def with_rows_integrated(
    approximation: Approximation, rows: Rows, noise: Noise
) -> tuple[Approximation, Rows]:
    """A stand-in that shares the family, and the sample of rows that it is to be given."""
    target, family, sample = approximation.target, approximation.family, subsample(rows, _MOST_ROWS, noise)
    kept = {id(target): _Integrated(target, rows.count / sample.count), id(family): family}
    return copy.deepcopy(approximation, kept), sample
