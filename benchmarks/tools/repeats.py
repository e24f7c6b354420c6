"""Many independent fits of one model as a single batch: each repeat is a row, with a mean-field q of its own.

Adam treats every parameter apart, so this is the same as fitting them one by one.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

import inclusive_vi as ivi
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

_WORTH_COMPILING = 5000  # updates
_MOST_SKIPPED = 0.01


def checkpoints(first: int, last: int, count: int) -> list[int]:
    """Updates that lie evenly on a log scale."""
    return sorted(set(np.geomspace(first, last, count).round().astype(int).tolist()))


def training_masks(count: int, rows: int, held_out: float) -> Tensor:
    """(repeats, rows). Every method gets the same splits."""
    return Noise("splits").uniform((count, rows)).argsort(1).argsort(1) >= round(held_out * rows)


class _Repeated(ivi.Model):
    def __init__(self, inner: ivi.Model, dataset: Dataset) -> None:
        super().__init__()
        self.inner, self.schema, self.table = inner, dataset.schema, dataset.train.take()

    def latents(self, schema: Schema) -> dict[str, ivi.Latent]:
        return {
            name: replace(latent, per_row=True) for name, latent in self.inner.latents(self.schema).items()
        }

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        return torch.vmap(self.inner.log_prior)(z)

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        if not self.table:
            return data["training"].sum(1)
        return (torch.vmap(lambda one: self.inner.log_likelihood(one, self.table))(z) * data["training"]).sum(
            1
        )


class _MeanFieldForEach(Family):
    def __init__(self, first_log_scale: float) -> None:
        super().__init__()
        self.first_log_scale = first_log_scale

    def setup(self, target: Target) -> None:
        self.noise_size = target.space.size
        self.loc = nn.Parameter(torch.zeros(target.schema.rows, self.noise_size))
        self.log_scale = nn.Parameter(torch.full_like(self.loc, self.first_log_scale))

    def forward(self, batch: Batch | None = None) -> Transported:
        return Transported([Diagonal(self.loc, self.log_scale)])


class Repeats:
    """The papers' plain algorithm: from N(0, I), Adam 0.01. Each repeat holds out its own rows.

    Single precision halves the cost, and its rounding is far below these gradients' noise.
    """

    def __init__(
        self,
        model: ivi.Model,
        dataset: Dataset,
        objective: Objective,
        count: int,
        updates: int,
        *,
        held_out: float = 0.0,
        decay: bool = False,
        first_log_scale: float = 0.0,
        dtype: Literal["float32", "float64"] = "float32",
    ) -> None:
        rows, dataset.train.dtype = dataset.train.count, getattr(torch, dtype)
        self.training = training_masks(count, rows, held_out).to(dataset.train.dtype)
        self.single, self.table = Target(model, dataset.schema), dataset.train.take()
        options = FitOptions(
            max_steps=updates,
            learning_rate=0.01,
            decay=decay,
            stop=False,
            patience=150,
            compile=updates >= _WORTH_COMPILING,
            dtype=dtype,
        )
        repeated, family = Dataset(Rows({"training": self.training})), _MeanFieldForEach(first_log_scale)
        approximation = assemble(_Repeated(model, dataset), repeated, family, objective, options)
        assert approximation.objective.batch_size is None, "more repeats than fit in one batch"
        self.engine = Engine(approximation, repeated, options)
        self.engine.start()
        self.family = approximation.family

    def train_to(self, updates: int, averaged: int = 1) -> "Repeats":
        """The family then holds the mean of the last `averaged` iterates."""
        self.engine.advance(updates - averaged - self.engine.updates)
        iterates = []
        for _ in range(averaged):
            self.engine.advance(1)
            iterates.append(self.engine.carry["parameters"].clone())
        self.engine.update.publish(torch.stack(iterates).mean(0))
        # An update that is not finite in one repeat is skipped in all.
        assert self.engine.record.skipped <= _MOST_SKIPPED * updates, "the repeats hold each other back"
        return self

    @torch.no_grad()
    def moments(self) -> Tensor:
        """Of q: (mean and sd, repeats, coordinates)."""
        return torch.stack([self.family.loc, self.family.log_scale.exp()])

    @torch.no_grad()
    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        noise = Noise("judging", self.engine.updates, dtype=self.training.dtype)
        return self.family().draw(noise.normal((count, *self.family.loc.shape)))

    @torch.no_grad()
    def log_weights(self, count: int) -> Tensor:
        points, log_q = self.draw(count)
        target, batch = self.engine.approximation.target, {"training": self.training}
        return torch.cat([target.log_density(piece, batch) for piece in points.split(10)]) - log_q

    @torch.no_grad()
    def held_out_errors(self) -> Tensor:
        """Of a linear classifier, whose likelier class under a Gaussian q is that at q's mean."""
        wrong = self.single.log_likelihood(self.family.loc, self.table) < math.log(0.5)
        return self._held_out_mean(wrong)

    @torch.no_grad()
    def held_out_densities(self, count: int = 100) -> Tensor:
        """The mean log predictive density of a row."""
        pieces = [self.single.log_likelihood(piece, self.table) for piece in self.draw(count)[0].split(10)]
        return self._held_out_mean(torch.cat(pieces).logsumexp(0) - math.log(count))

    def _held_out_mean(self, values: Tensor) -> Tensor:
        return (values * (1 - self.training)).sum(1) / (1 - self.training).sum(1)
