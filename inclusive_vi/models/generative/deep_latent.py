"""The deep latent Gaussian model (Rezende et al., 2014; Kingma and Welling, 2014)."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Normal

from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice
from inclusive_vi.modelling.densities import normal_log_prob, require_positive
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.networks import checked_widths, default_widths, mlp, output_shape, require_module
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.generative.row_model import Generative, bernoulli_log_prob, draw_bits

# In sds of a column. Without a floor, a column that the decoder can match exactly has unbounded likelihood.
_NOISE_FLOOR = 0.01


class DeepLatentGaussian(Generative):
    """z ~ N(0, I) for each row, and x ~ Bernoulli(logits = f(z)) or N(f(z), sd^2), with f and sd learned.

    Args:
        size: The number of latent coordinates in a row.
        outputs: "gaussian" for real numbers, or "bernoulli" for 0 and 1.
        decoder: f, from (rows, size) to one mean or logit for each entry of a row. By default an MLP.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        noise_sd: A known sd of Gaussian outputs. By default each column learns its own.
    """

    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        *,
        size: int = 8,
        outputs: Literal["gaussian", "bernoulli"] = "gaussian",
        decoder: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        noise_sd: float | None = None,
    ) -> None:
        super().__init__()
        require_at_least(1, size=size)
        require_choice("outputs", outputs, ("gaussian", "bernoulli"))
        require_module("decoder", decoder)
        if decoder is not None and hidden is not None:
            raise InclusiveVIError("hidden shapes the default decoder. Give decoder or hidden, not both.")
        if noise_sd is not None:
            require_positive(noise_sd=noise_sd)
            if outputs == "bernoulli":
                raise InclusiveVIError("Bernoulli outputs have no noise_sd. Remove it.")
        self.latent_size, self.binary, self.noise_sd = size, outputs == "bernoulli", noise_sd
        self.hidden = None if hidden is None else checked_widths("hidden", hidden)
        self.users_decoder = decoder is not None
        self.always_finite = decoder is None
        self.decoder = nn.Identity() if decoder is None else decoder

    def setup(self, schema: Schema) -> None:
        super().setup(schema)
        if self.users_decoder:
            shape = output_shape("decoder", self.decoder, (self.latent_size,))
            if math.prod(shape) != self.columns:
                raise InclusiveVIError(
                    f"The decoder returns rows of shape {shape}, but a row of the data has {self.columns:,} "
                    "entries. Change its last layer; data.keep_constant keeps a table's constant columns."
                )
        else:
            hidden = default_widths(self.columns) if self.hidden is None else self.hidden
            last = nn.Linear([self.latent_size, *hidden][-1], self.columns)
            self.decoder = mlp(self.latent_size, hidden).append(last)
        self.register_buffer("centre", torch.zeros(self.columns))
        self.register_buffer("spread", torch.ones(self.columns))
        if not self.binary and self.noise_sd is None:
            self.log_noise = nn.Parameter(torch.full((self.columns,), -0.5))

    def initialise(self, rows: Rows) -> None:
        if self.binary:
            self.centre.copy_(self.base_logits(rows))
            return
        mean, sd = self.moments_of(rows)
        self.centre.copy_(mean)
        self.spread.copy_(torch.where(sd > 0, sd, 1.0))

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"z": Latent((self.latent_size,), per_row=True)}

    def _decode(self, z: Tensor) -> Tensor:
        output = self.decoder(z).reshape(len(z), self.columns)
        if not self.users_decoder:
            output = self.centre + (output if self.binary else self.spread * output)
        return output.unflatten(1, self.row_shape)

    def _noise(self) -> Tensor:
        if self.noise_sd is not None:
            return self.spread.new_full(self.row_shape, self.noise_sd)
        return (self.spread * (self.log_noise.exp() + _NOISE_FLOOR)).view(self.row_shape)

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(z["z"]).sum(-1)

    def predictive(self, z: Values, data: Batch) -> Distribution:
        output = self._decode(z["z"])
        return Bernoulli(logits=output) if self.binary else Normal(output, self._noise())

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        output = self._decode(z["z"])
        if self.binary:
            return bernoulli_log_prob(data["x"].flatten(1), output.flatten(1))
        return normal_log_prob(data["x"] - output, self._noise()).flatten(1).sum(1)

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        z, rest = self.split_noise(noise)
        output = self._decode(z)
        return {"z": z}, {"x": draw_bits(output, rest) if self.binary else output + self._noise() * rest}
