"""Many independent fits of one model as a single batch: each repeat is a row, with a mean-field q of its own.

Adam treats every parameter apart, so this is the same as fitting them one by one.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

import inclusive_vi as ivi
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.models.latent import Values
from inclusive_vi.models.rows import Batch, Rows, Schema
from inclusive_vi.models.target import Target
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions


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
    def setup(self, target: Target) -> None:
        self.noise_size = target.space.size
        self.loc = nn.Parameter(torch.zeros(target.schema.rows, self.noise_size))
        self.log_scale = nn.Parameter(torch.zeros_like(self.loc))

    def forward(self, batch: Batch | None = None) -> Transported:
        return Transported([Diagonal(self.loc, self.log_scale)])


class Repeats:
    """The papers' plain algorithm: from N(0, I), Adam 0.01. Each repeat holds out its own rows."""

    def __init__(
        self,
        model: ivi.Model,
        dataset: Dataset,
        objective: Objective,
        count: int,
        held_out: float = 0.0,
        decay: bool = False,
    ) -> None:
        rows = dataset.train.count
        ranks = Noise("splits").uniform((count, rows)).argsort(1).argsort(1)
        self.training = (ranks >= round(held_out * rows)).double()
        self.single, self.table = Target(model, dataset.schema), dataset.train.take()
        options = FitOptions(
            max_steps=10**6,
            learning_rate=0.01,
            decay=decay,
            stop=False,
            patience=150,
            compile=False,
            dtype="float64",
        )
        repeated = Dataset(Rows({"training": self.training}))
        approximation = assemble(_Repeated(model, dataset), repeated, _MeanFieldForEach(), objective, options)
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
            iterates.append(self.engine.carry["parameters"])
        self.engine.update.publish(torch.stack(iterates).mean(0))
        return self

    @torch.no_grad()
    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        return self.family().draw(Noise("judging").normal((count, *self.family.loc.shape)))

    @torch.no_grad()
    def log_weights(self, count: int) -> Tensor:
        points, log_q = self.draw(count)
        target, batch = self.engine.approximation.target, {"training": self.training}
        return torch.cat([target.log_density(piece, batch) for piece in points.split(50)]) - log_q

    @torch.no_grad()
    def held_out_scores(self, count: int = 200) -> tuple[list[float], list[float]]:
        """For each repeat of a classifier: its error and its mean log predictive density."""
        pieces = self.draw(count)[0].split(20)
        chance = sum(self.single.log_likelihood(piece, self.table).exp().sum(0) for piece in pieces) / count
        share = (1 - self.training) / (1 - self.training).sum(1, keepdim=True)
        return ((chance < 0.5) * share).sum(1).tolist(), (chance.clamp_min(1e-300).log() * share).sum(
            1
        ).tolist()
