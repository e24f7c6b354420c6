"""A penalised smooth, as a mixed model (Wood, 2017, section 5.8)."""

import torch
from torch import Tensor

from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.formula.common_effects import times
from inclusive_vi.models.regression.formula.group_effects import GroupEffects
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior


class Smooth(GroupEffects):
    """The curve's departure from a straight line. Its "groups" are basis functions, so every row is in all of them.

    Their coefficients share one sd, whose inverse square weighs the penalty on the curve's second derivative. That
    prior is the same after any `rotation`, so the latents may belong to columns that are orthogonal, as groups' are.
    """

    rotation: Tensor

    default = Prior("half_student_t", (3.0, 2.5))  # a quick wiggle needs a large sd

    def __init__(self, schema: Schema, name: str, prefix: str, chosen: ChosenPriors) -> None:
        self.source = f"smooth {name}"
        labels = {f"{kind} {name}": [""] for kind in ("slopes", "sets", "terms")}
        labels[f"group {name}"] = [str(number + 1) for number in range(schema.shape(self.source)[0])]
        super().__init__(Schema(labels=labels), name, prefix, chosen)
        self.register_buffer("rotation", torch.eye(self.size, dtype=torch.float64))

    def initialise(self, data: Batch, unit: Tensor) -> None:
        self.units.copy_(unit)
        self.resolution.copy_(unit)

    def set_resolution(self, data: Batch, weights: Tensor) -> None:
        self.resolution.copy_((weights @ data[self.source].square()).max().rsqrt().minimum(self.units))

    def design(self, data: Batch) -> Tensor:
        return data[self.source] @ self.rotation

    def diagonalise(self, data: Batch, weights: Tensor) -> Tensor:
        """Make `design` orthogonal under these weights. It returns its columns' weighted sums of squares."""
        values, vectors = torch.linalg.eigh(data[self.source].mT @ (weights[:, None] * data[self.source]))
        self.rotation.copy_(vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign())
        return values.clamp_min(0)

    def effects(self, factor: Tensor, standard: list[Tensor]) -> list[Tensor]:
        return [factor[0, 0] * times(self.rotation, standard[0])]

    def contribution(self, effects: list[Tensor], data: Batch) -> Tensor:
        return times(data[self.source], effects[0])
