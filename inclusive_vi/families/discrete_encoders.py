"""Encoders of discrete per-row latents. Points hold the values themselves, as floating-point numbers."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.families.factors import Bits, Factored, discrete_factor
from inclusive_vi.modelling.networks import zero_linear
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target


class DiscreteEncoder(Encoder):
    """Each latent's logits are the row's own, plus a linear function of the latent before it."""

    reparameterised = False

    def setup(self, target: Target) -> None:
        super().setup(target)
        for name, latent in target.latents.items():
            if not latent.support.is_discrete:
                raise InclusiveVIError(
                    f"{type(self).__name__} is for discrete latents, and '{name}' is continuous. Use "
                    "GaussianEncoder or FlowEncoder, or StructuredEncoder for both kinds together."
                )
        self.space = target.space
        self.factors = [discrete_factor(self, self.space, name) for name in target.latents]
        self.noise_size = sum(factor.variables for factor in self.factors)
        self.head = zero_linear(self.width, sum(factor.width for factor in self.factors))
        self.links = nn.ModuleList(
            zero_linear(before.code_width, after.width, bias=False)
            for before, after in pairwise(self.factors)
        )

    def forward(self, batch: Batch | None = None) -> Factored:
        own = self.head(self.features(batch)).split([factor.width for factor in self.factors], -1)

        def logits(index: int, values: Sequence[Tensor]) -> Tensor:
            if not index:
                return own[0]
            return own[index] + self.links[index - 1](self.factors[index - 1].code(values[index - 1]))

        return Factored(self.factors, logits, self.space, batch or {})

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        return self.factors[0].moments(self(batch).parameters(0, [])) if len(self.factors) == 1 else None


class BernoulliEncoder(DiscreteEncoder):
    """Bits whose logits a network reads from the row. Each latent also depends on the one before it.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """

    def setup(self, target: Target) -> None:
        super().setup(target)
        for (name, latent), factor in zip(target.latents.items(), self.factors, strict=True):
            if not isinstance(factor, Bits):
                raise InclusiveVIError(
                    f"BernoulliEncoder needs the support constraints.boolean, and '{name}' has {latent.support}. "
                    "Use CategoricalEncoder."
                )


class CategoricalEncoder(DiscreteEncoder):
    """Choices whose logits a network reads from the row. Each latent also depends on the one before it.

    It covers the supports `integer_interval`, `one_hot` and `boolean`.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """
