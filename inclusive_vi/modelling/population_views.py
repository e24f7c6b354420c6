"""A model with shared and per-row latents, seen as one with only the first kind or only the second."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.modelling.structure import SHARED
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise

#: With so many training units, one unit all but never moves the shared latents, nor they it.
LARGE_POPULATION = 500
_MOST_COMPILED_PARAMETERS = 1000  # beyond these, matrix products belong to torch


class Joint(Target):
    """Every latent is shared: first the model's own, then each coordinate of the rows' for all `rows` in turn.

    Each such column is a latent, since each may have a scale of its own among the shared ones.
    """

    def __init__(self, target: Target, rows: int) -> None:
        vars(self).update(vars(target))
        vars(self)["parts"] = target  # no submodule: the two share their registry of those
        names, labels = target.row_space.names, target.schema.labels.get("units", [])
        if len(names) != target.row_space.size:
            names = [f"coordinate {index} of unit " for index in range(target.row_space.size)]
        column = Latent((rows,), labels=labels if len(labels) == rows else None)
        self.latents = target.shared_space.latents | dict.fromkeys(names, column)
        self.space = self.shared_space = self.results = Space(self.latents)
        self.row_space, self.structure, self.separable = Space({}), SHARED, False
        self.compiles &= sum(item.numel() for item in target.parameters()) <= _MOST_COMPILED_PARAMETERS

    parts: Target

    def split(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The shared points, (..., size), and the rows', (..., rows, size)."""
        top = self.parts.space.size
        return points[..., :top], points[..., top:].unflatten(-1, (self.parts.row_space.size, -1)).mT

    def constrain(self, points: Tensor) -> Values:
        """The values as the model reads them."""
        shared, own = self.split(points)
        return self.parts.space.constrain(shared) | self.parts.row_space.constrain(own)

    def log_density(self, points: Tensor, batch: Batch, likelihood_scale: float | Tensor = 1.0) -> Tensor:
        shared, own = self.split(points)
        if not batch:  # the warm start looks for the prior, and the rows' needs their data
            return self.parts.log_prior(shared) - 0.5 * own.square().sum((-2, -1))
        return self.parts.log_prior(shared) + self.parts.log_row_density(own, batch, shared).sum(-1)


def joined(shared: Tensor, own: Tensor) -> Tensor:
    """The inverse of `Joint.split`."""
    return torch.cat([shared, own.mT.flatten(-2)], -1)


class _Held(Model):
    """The shared latents are held at one point."""

    def __init__(self, target: Target, point: Tensor) -> None:
        super().__init__()
        self.whole, self.point, self.observed = target, point, target.model.observed

    def _with_shared(self, z: Values) -> Values:
        return z | self.whole.space.constrain(self.point)

    def latents(self, schema: Schema) -> Mapping[str, Latent]:
        return self.whole.row_space.latents

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        return self.whole.model.log_row_prior(self._with_shared(z), data)

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return self.whole.model.log_likelihood(self._with_shared(z), data)

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return self.whole.model.predictive(self._with_shared(z), data)

    def check(self, data: Batch) -> None:
        self.whole.model.check(data)

    def defines(self, method: str) -> bool:
        return method in vars(_Held) and self.whole.model.defines(method)


class GivenShared(Target):
    """Each row is a posterior of its own, whose density is the mean over draws of the shared latents, (draws, size).

    Each point takes one of those at random, which leaves importance weights unbiased. Gradients need a fixed
    density, and take the mean over the first few.
    """

    def __init__(self, target: Target, shared: Tensor, noise: Noise | None = None) -> None:
        super().__init__(_Held(target, centre := shared.sort(0).values[len(shared) // 2]), target.schema)
        self.centre = centre
        self.whole, self.shared, self.noise = target, shared, noise or Noise("shared draws")
        self.batcher, self.differentiable, self.device = target.batcher, target.differentiable, target.device
        self.compiles = False

    def log_row_density(
        self, row_points: Tensor, batch: Batch, shared_points: Tensor | None = None
    ) -> Tensor:
        leading = row_points.shape[:-2]
        if not row_points.requires_grad:
            chosen = self.noise.integers(len(self.shared), leading)
            return self.whole.log_row_density(row_points, batch, self.shared[chosen])
        few = self.shared[: 16 if self.schema.rows < LARGE_POPULATION else 1]
        repeated = row_points[..., None, :, :].expand(*leading, len(few), -1, -1)
        terms = self.whole.log_row_density(repeated, batch, few.expand(*leading, -1, -1))
        return terms.logsumexp(-2) - math.log(len(few))
