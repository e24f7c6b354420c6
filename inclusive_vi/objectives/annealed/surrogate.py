"""A few weighted rows whose likelihood stands for a table's."""

from typing import Any

import torch
from torch import Tensor, nn

from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.modelling.target import LogDensityFunction, Target
from inclusive_vi.objectives.annealed.paced import Paced

_MOVE_SCALE = 0.1  # of a feature's sd, for each unit that the optimiser moves


class Surrogate(Paced):
    """Its rows are buffers, so that a stored posterior can draw without the table.

    Attributes:
        refitted: 1 if its weights are fitted to the table now and then, for want of an anchor.
    """

    first_weights: Tensor
    feature_scale: Tensor
    refitted: Tensor

    def __init__(self, schema: Schema, count: int, *, learn_weights: bool, learn_features: bool) -> None:
        super().__init__()
        self.names = list(schema.shapes)
        for number, shape in enumerate(schema.shapes.values()):  # numbered, since a name may hold a dot
            self.register_buffer(f"tensor_{number}", torch.zeros(count, *shape))
        self.register_buffer("first_weights", torch.ones(count))
        self.register_optional("refitted", 0.0)
        self.log_gains = nn.Parameter(torch.zeros(count), requires_grad=learn_weights)
        self.moves = nn.Parameter(torch.zeros(count, *schema.shape("x"))) if learn_features else None
        if learn_features:
            self.register_buffer("feature_scale", torch.ones(schema.shape("x")))

    @property
    def weights(self) -> Tensor:
        return self.first_weights * (self.pace * self.log_gains).exp()

    @property
    def batch(self) -> Batch:
        batch = {name: getattr(self, f"tensor_{number}") for number, name in enumerate(self.names)}
        if self.moves is not None:
            batch["x"] = batch["x"] + self.pace * self.feature_scale * self.moves
        return batch

    def density(self, target: Target) -> LogDensityFunction:
        batch, weights = self.batch, self.weights
        return lambda points: target.log_density(points, batch, weights)

    @torch.no_grad()
    def fill(self, chosen: Batch, weights: Tensor) -> None:
        for number, name in enumerate(self.names):
            # Through `data`, because a schema does not say which tensors hold whole numbers.
            getattr(self, f"tensor_{number}").data = chosen[name].clone(memory_format=torch.contiguous_format)
        self.first_weights.copy_(weights)
        if self.moves is not None:
            self.feature_scale.copy_(_MOVE_SCALE * chosen["x"].std(0, correction=0))

    @torch.no_grad()
    def reweigh(self, weights: Tensor) -> None:
        """Take these weights, and leave every parameter as it is."""
        self.first_weights.copy_(weights * (-self.pace * self.log_gains).exp())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in self.named_buffers():
            stored = state_dict.get(prefix + name)
            if stored is not None and not stored.is_floating_point():
                buffer.data = buffer.to(stored.dtype)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
