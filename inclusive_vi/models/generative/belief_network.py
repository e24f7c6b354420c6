"""The sigmoid belief network (Neal, 1992)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, constraints
from torch.nn.functional import softplus

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.networks import checked_widths
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.generative.row_model import Generative, bernoulli_log_prob, draw_bits


class SigmoidBeliefNetwork(Generative):
    """Layers of bits, each Bernoulli with logits linear in the layer above; "x" is the lowest.

    The latents are "z" for one layer, and otherwise "z1", next to the data, "z2" and so on.

    Args:
        layers: The number of bits in each latent layer, from the data upwards.
    """

    binary = True

    def __init__(self, *, layers: Sequence[int] = (32,)) -> None:
        super().__init__()
        self.widths = checked_widths("layers", layers)
        if not self.widths:
            raise InclusiveVIError("A belief network needs one layer or more, as in layers=[32].")
        self.latent_size = sum(self.widths)
        self.names = ["z"] if len(layers) == 1 else [f"z{index + 1}" for index in range(len(layers))]

    def setup(self, schema: Schema) -> None:
        super().setup(schema)
        self.top_logits = nn.Parameter(torch.zeros(self.widths[-1]))
        #: Entry i makes the logits of the layer below latent layer i.
        self.downward = nn.ModuleList(
            nn.Linear(above, below) for below, above in pairwise([self.columns, *self.widths])
        )

    @property
    def _lowest(self) -> nn.Linear:
        return cast(nn.Linear, self.downward[0])

    def initialise(self, rows: Rows) -> None:
        self._lowest.bias.copy_(self.base_logits(rows))

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {
            name: Latent((width,), constraints.boolean, per_row=True)
            for name, width in zip(self.names, self.widths, strict=True)
        }

    def _logits(self, z: Values, layer: int) -> Tensor:
        """Of a latent layer, or of the data for layer -1."""
        if layer == len(self.names) - 1:
            return self.top_logits
        # Centred, so that a change of the weights does not also shift the mean of the logits.
        logits = self.downward[layer + 1](2 * z[self.names[layer + 1]] - 1)
        return logits.unflatten(1, self.row_shape) if layer < 0 else logits

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        terms = [bernoulli_log_prob(z[name], self._logits(z, layer)) for layer, name in enumerate(self.names)]
        return sum(terms[1:], terms[0])

    def predictive(self, z: Values, data: Batch) -> Bernoulli:
        return Bernoulli(logits=self._logits(z, -1))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        # x . logits is linear in z, so the data meet the weights once for each row, and not for each draw.
        lowest, signs = self._lowest, 2 * z[self.names[0]] - 1
        x = data["x"].flatten(1).to(signs.dtype)
        return ((x @ lowest.weight) * signs).sum(1) + x @ lowest.bias - softplus(lowest(signs)).sum(1)

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        latent_noise, rest = self.split_noise(noise)
        z: Values = {}
        for layer, piece in reversed(list(enumerate(latent_noise.split(self.widths, 1)))):
            z[self.names[layer]] = draw_bits(self._logits(z, layer), piece)
        return z, {"x": draw_bits(self._logits(z, -1), rest)}
