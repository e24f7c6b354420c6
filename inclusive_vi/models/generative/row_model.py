"""What the ready-made models with per-row latents share: they explain "x", as bits or as real numbers."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.networks import column_moments
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.randomness import to_uniform


class Generative(Model):
    """A subclass calls this `setup` first.

    Attributes:
        binary: Whether "x" may hold only 0 and 1.
        row_shape: The shape of one row of "x", and `columns` its number of entries.
        latent_size: The number of latent values in a row.
    """

    observed = "x"
    always_finite = True
    binary = False
    latent_size: int

    def setup(self, schema: Schema) -> None:
        self.row_shape = schema.shape("x")
        self.columns = math.prod(self.row_shape)
        self.column_names = schema.labels.get("x", [])
        if not self.row_shape or not self.columns:
            raise InclusiveVIError(
                f"{type(self).__name__} needs 'x' to have the shape (rows, columns). Reshape it."
            )

    def check(self, data: Batch) -> None:
        values = data["x"].flatten(1)
        wrong = (values != 0) & (values != 1) if self.binary else ~values.isfinite()
        if not wrong.any():
            return
        row, column = wrong.nonzero()[0].tolist()
        name = repr(self.column_names[column]) if self.column_names else f"{column} of 'x'"
        found = f"column {name} holds {values[row, column].item():g}"
        if others := int(wrong.any(0).sum()) - 1:
            found += f" ({others:,} more columns have such values)"
        if not self.binary:
            raise InclusiveVIError(
                f"{type(self).__name__} needs finite numbers, but {found}. Drop or fill such rows."
            )
        raise InclusiveVIError(
            f"{type(self).__name__} has Bernoulli outputs, which explain only 0 and 1, but {found}. "
            "Correct it; or, when fitting a table, set data.binarise to a threshold (0.5 for a table of 0 "
            "and 1, which is otherwise standardised)."
        )

    def simulation_noise_shape(self, rows: int) -> tuple[int, ...]:
        return (rows, self.latent_size + self.columns)

    def split_noise(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The latents' part, and the part shaped like "x"."""
        return noise[:, : self.latent_size], noise[:, self.latent_size :].unflatten(1, self.row_shape)

    def moments_of(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Each column's mean and sd, flat."""
        return column_moments(batch["x"].flatten(1) for batch in rows.chunks(4096))

    def base_logits(self, rows: Rows) -> Tensor:
        """Each column's log odds, kept finite by half a count on each side."""
        return torch.logit((self.moments_of(rows)[0] * rows.count + 0.5) / (rows.count + 1))


def bernoulli_log_prob(bits: Tensor, logits: Tensor) -> Tensor:
    """Summed over the last axis. Logits that all draws share meet the costly softplus only once."""
    return (bits * logits - softplus(logits)).sum(-1)


def draw_bits(logits: Tensor, noise: Tensor) -> Tensor:
    return (to_uniform(noise) < logits.sigmoid()).to(noise.dtype)
