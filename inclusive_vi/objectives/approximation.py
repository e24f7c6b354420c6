"""A model, a family and an objective, checked against one another and held as one module."""

import torch
from torch import Tensor, nn

from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective, Step
from inclusive_vi.randomness import Noise


class Approximation(nn.Module):
    """Its `state_dict` is everything that was learned.

    Attributes:
        other_modes: Other modes that the warm start met, each a centre and a factor of its covariance.
    """

    def __init__(self, target: Target, family: Family, objective: Objective, dtype: torch.dtype) -> None:
        super().__init__()
        family.setup(target)
        objective.setup(target, family)
        self.target, self.family, self.objective, self.dtype = target, family, objective, dtype
        self.other_modes: list[tuple[Tensor, Tensor]] = []
        # Dropout and batch statistics would make an update impure.
        self.to(dtype).eval()

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def noise(self, *keys: int | str) -> Noise:
        return Noise(*keys, dtype=self.dtype, device=self.device)

    def forward(self, method: str, state: State, batch: Batch, noise: State) -> Step:
        return getattr(self.objective, method)(self.target, self.family, state, batch, noise)

    def propose(self, rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Shared points and their log importance weights."""
        return self.objective.propose(self.target, self.family, rows, count, noise)
