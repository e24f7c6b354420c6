"""Encoders of discrete per-row latents. Points hold the values themselves, as floating-point numbers."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.networks import zero_linear
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.models.generative.row_model import bernoulli_log_prob, draw_bits
from inclusive_vi.randomness import choose


class Bits:
    """One latent's independent bits.

    Attributes:
        variables: How many choices a draw makes.
        size: Its entries in a point.
        logits: How many logits it takes, which is also the width of `code`.
    """

    def __init__(self, count: int) -> None:
        self.variables = self.size = self.logits = count

    def draw(self, logits: Tensor, noise: Tensor) -> Tensor:
        return draw_bits(logits, noise)

    def log_prob(self, logits: Tensor, values: Tensor) -> Tensor:
        return bernoulli_log_prob(values, logits)

    def code(self, values: Tensor) -> Tensor:
        """The values as the next latent's logits read them."""
        return 2 * values - 1

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        return logits.sigmoid(), (logits.sigmoid() * (-logits).sigmoid()).sqrt()


class Choices(Bits):
    """Independent choices among `classes`: whole numbers from `lowest`, or one-hot if that is None."""

    def __init__(self, count: int, classes: int, lowest: int | None) -> None:
        self.variables, self.classes, self.lowest = count, classes, lowest
        self.logits = count * classes
        self.size = self.logits if lowest is None else count

    def _log_chances(self, logits: Tensor) -> Tensor:
        return logits.unflatten(-1, (self.variables, self.classes)).log_softmax(-1)

    def _one_hot(self, index: Tensor) -> Tensor:
        return (index[..., None] == torch.arange(self.classes, device=index.device)).flatten(-2)

    def draw(self, logits: Tensor, noise: Tensor) -> Tensor:
        log_chances = self._log_chances(logits).expand(*noise.shape, self.classes)
        index = choose(log_chances.movedim(-1, 0), noise)
        return (self._one_hot(index) if self.lowest is None else index + self.lowest).to(noise.dtype)

    def log_prob(self, logits: Tensor, values: Tensor) -> Tensor:
        return (self._log_chances(logits).flatten(-2) * self.code(values)).sum(-1)

    def code(self, values: Tensor) -> Tensor:
        return values if self.lowest is None else self._one_hot(values - self.lowest).to(values.dtype)

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        chances = self._log_chances(logits).exp()
        if self.lowest is None:
            return chances.flatten(-2), (chances * (1 - chances)).sqrt().flatten(-2)
        values = torch.arange(self.classes, device=logits.device) + self.lowest
        mean = (chances * values).sum(-1)
        return mean, (chances * (values - mean[..., None]).square()).sum(-1).sqrt()


class Layered(Density):
    """Each latent's logits are the row's own, plus a linear function of the latent before it."""

    def __init__(self, blocks: Sequence[Bits], logits: Sequence[Tensor], links: nn.ModuleList) -> None:
        self.blocks, self.logits, self.links = blocks, logits, links

    def _logits(self, index: int, values: Sequence[Tensor]) -> Tensor:
        if not index:
            return self.logits[0]
        return self.logits[index] + self.links[index - 1](self.blocks[index - 1].code(values[index - 1]))

    def sample(self, noise: Tensor) -> Tensor:
        values: list[Tensor] = []
        for index, piece in enumerate(noise.split([block.variables for block in self.blocks], -1)):
            values.append(self.blocks[index].draw(self._logits(index, values).detach(), piece))
        return torch.cat(values, -1)

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self.sample(noise)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        values = points.split([block.size for block in self.blocks], -1)
        terms = [
            block.log_prob(self._logits(index, values), values[index])
            for index, block in enumerate(self.blocks)
        ]
        return sum(terms[1:], terms[0])


class DiscreteEncoder(Encoder):
    reparameterised = False

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        super().__init__(network, hidden, inputs)

    def block_for(self, name: str, latent: Latent) -> Bits:
        raise NotImplementedError

    def setup(self, target: Target) -> None:
        super().setup(target)
        for name, latent in target.latents.items():
            if not latent.support.is_discrete:
                raise InclusiveVIError(
                    f"{type(self).__name__} is for discrete latents, and '{name}' is continuous. Use "
                    "GaussianEncoder or FlowEncoder, with any discrete latents summed out by logsumexp."
                )
        self.blocks = [self.block_for(name, latent) for name, latent in target.latents.items()]
        self.noise_size = sum(block.variables for block in self.blocks)
        self.head = zero_linear(self.width, sum(block.logits for block in self.blocks))
        self.links = nn.ModuleList(
            zero_linear(before.logits, after.logits, bias=False) for before, after in pairwise(self.blocks)
        )

    def forward(self, batch: Batch | None = None) -> Layered:
        logits = self.head(self.features(batch)).split([block.logits for block in self.blocks], -1)
        return Layered(self.blocks, logits, self.links)

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        return self.blocks[0].moments(self(batch).logits[0]) if len(self.blocks) == 1 else None


class BernoulliEncoder(DiscreteEncoder):
    """Bits whose logits a network reads from the row. Each latent also depends on the one before it.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """

    def block_for(self, name: str, latent: Latent) -> Bits:
        if not _is_boolean(latent):
            raise InclusiveVIError(
                f"BernoulliEncoder needs the support constraints.boolean, and '{name}' has {latent.support}. "
                "Use CategoricalEncoder."
            )
        return Bits(math.prod(latent.shape))


class CategoricalEncoder(DiscreteEncoder):
    """Choices whose logits a network reads from the row. Each latent also depends on the one before it.

    It covers the supports `integer_interval`, `one_hot` and `boolean`.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """

    def block_for(self, name: str, latent: Latent) -> Bits:
        support, count = latent.support, math.prod(latent.shape)
        if _is_boolean(latent):
            return Bits(count)
        if isinstance(support, type(constraints.one_hot)):
            return Choices(count // latent.shape[-1], latent.shape[-1], None)
        if isinstance(support, constraints.integer_interval):
            lowest = int(support.lower_bound)
            return Choices(count, int(support.upper_bound) - lowest + 1, lowest)
        raise InclusiveVIError(
            f"CategoricalEncoder cannot cover the support {support} of '{name}'. Give it bounds, with "
            "constraints.integer_interval(low, high), or use constraints.one_hot."
        )


def _is_boolean(latent: Latent) -> bool:
    # A support that was copied or loaded is no longer torch's own instance.
    return isinstance(latent.support, type(constraints.boolean))
