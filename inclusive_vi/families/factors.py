"""q as a product of factors, one for each latent given those before it."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.modelling.known_values import known_classes
from inclusive_vi.modelling.latent import Choices, Space
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.generative.row_model import bernoulli_log_prob, draw_bits
from inclusive_vi.randomness import choose

_CERTAIN = 1e4  # a logit that leaves no doubt, and no NaN when multiplied by zero


class Factor(Protocol):
    """One latent's distribution, given its parameters.

    Attributes:
        variables: How many standard normal numbers a draw takes.
        size: Its entries in a point.
        width: How many parameters it takes.
        code_width: That of `code`, the values as later factors read them.
    """

    variables: int
    size: int
    width: int
    code_width: int

    def draw(self, parameters: Tensor, noise: Tensor) -> Tensor: ...

    def log_prob(self, parameters: Tensor, values: Tensor) -> Tensor: ...

    def code(self, values: Tensor) -> Tensor: ...


class Bits:
    """Independent bits, each with a logit."""

    def __init__(self, count: int) -> None:
        self.variables = self.size = self.width = self.code_width = count

    def draw(self, parameters: Tensor, noise: Tensor) -> Tensor:
        return draw_bits(parameters, noise)

    def log_prob(self, parameters: Tensor, values: Tensor) -> Tensor:
        return bernoulli_log_prob(values, parameters)

    def code(self, values: Tensor) -> Tensor:
        return 2 * values - 1

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        return logits.sigmoid(), (logits.sigmoid() * (-logits).sigmoid()).sqrt()

    def pinned(self, logits: Tensor, known: Tensor) -> Tensor:
        """Certain of each variable's `known` class, unless that is -1."""
        return torch.where(known < 0, logits, _CERTAIN * self.code(known.to(logits.dtype)))

    def log_chances_of(self, logits: Tensor, index: Tensor) -> Tensor:
        """Of each variable's class."""
        return bernoulli_log_prob(index.to(logits.dtype)[..., None], logits[..., None])


class Classes:
    """Independent choices, with a logit for each class."""

    def __init__(self, choices: Choices) -> None:
        self.choices, self.variables = choices, choices.variables
        self.width = self.code_width = choices.variables * choices.classes
        self.size = self.width if choices.lowest is None else choices.variables

    def _log_chances(self, logits: Tensor) -> Tensor:
        return logits.unflatten(-1, (self.variables, -1)).log_softmax(-1)

    def draw(self, parameters: Tensor, noise: Tensor) -> Tensor:
        log_chances = self._log_chances(parameters).expand(*noise.shape, -1)
        return self.choices.entries(choose(log_chances.movedim(-1, 0), noise), noise.dtype)

    def log_prob(self, parameters: Tensor, values: Tensor) -> Tensor:
        return (self._log_chances(parameters).flatten(-2) * self.code(values)).sum(-1)

    def code(self, values: Tensor) -> Tensor:
        return self.choices.one_hot(self.choices.class_of(values)).to(values.dtype)

    def moments(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        chances, (_, classes, lowest) = self._log_chances(logits).exp(), self.choices
        if lowest is None:
            return chances.flatten(-2), (chances * (1 - chances)).sqrt().flatten(-2)
        values = torch.arange(classes, device=logits.device) + lowest
        mean = (chances * values).sum(-1)
        return mean, (chances * (values - mean[..., None]).square()).sum(-1).sqrt()

    def pinned(self, logits: Tensor, known: Tensor) -> Tensor:
        certain = _CERTAIN * self.choices.one_hot(known).to(logits.dtype)
        return torch.where((known < 0).repeat_interleave(self.choices.classes, -1), logits, certain)

    def log_chances_of(self, logits: Tensor, index: Tensor) -> Tensor:
        return (
            self._log_chances(logits) * self.choices.one_hot(index).unflatten(-1, (self.variables, -1))
        ).sum(-1)


def discrete_factor(family: object, space: Space, name: str) -> Bits | Classes:
    latent = space.latents[name]
    if name not in space.choices:
        raise InclusiveVIError(
            f"{type(family).__name__} cannot cover the support {latent.support} of '{name}'. Give it bounds, with "
            "constraints.integer_interval(low, high), or use constraints.one_hot."
        )
    is_boolean = isinstance(latent.support, type(torch.distributions.constraints.boolean))
    return Bits(math.prod(latent.shape)) if is_boolean else Classes(space.choices[name])


class Factored(Density):
    """`parameters(index, values)` are those of a factor, given the values of the latents before it.

    A latent that is observed for some rows is certain there.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        parameters: Callable[[int, Sequence[Tensor]], Tensor],
        space: Space,
        batch: Batch,
    ) -> None:
        self.factors, self._unpinned, self.sizes = factors, parameters, [factor.size for factor in factors]
        self.known = {
            list(space.latents).index(name): item for name, item in known_classes(space, batch).items()
        }

    def parameters(self, index: int, values: Sequence[Tensor]) -> Tensor:
        own, factor = self._unpinned(index, values), self.factors[index]
        return factor.pinned(own, self.known[index]) if index in self.known else own  # type: ignore[attr-defined]

    def sample(self, noise: Tensor) -> Tensor:
        values: list[Tensor] = []
        for index, piece in enumerate(noise.split([factor.variables for factor in self.factors], -1)):
            values.append(self.factors[index].draw(self.parameters(index, values), piece))
        return torch.cat(values, -1)

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self.sample(noise)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        values = points.split(self.sizes, -1)
        terms = [
            factor.log_prob(self.parameters(index, values), values[index])
            for index, factor in enumerate(self.factors)
        ]
        return sum(terms[1:], terms[0])

    def _labelled_loss(self, points: Tensor) -> Tensor | float:
        """Observed values are exact draws too, of what q would have to infer without them."""
        loss: Tensor | float = 0.0
        for index, known in self.known.items():
            logits = self._unpinned(index, points.split(self.sizes, -1))
            terms = self.factors[index].log_chances_of(logits, known) * (known >= 0)  # type: ignore[attr-defined]
            loss = loss - terms.sum((-2, -1)).mean() / (known >= 0).any(-1).sum().clamp_min(1)
        return loss
