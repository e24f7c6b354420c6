"""A model, a family and an objective, checked against one another and held as one module."""

import torch
from torch import Tensor, nn

from inclusive_vi.component import class_path
from inclusive_vi.families.conditional import ConditionalGaussian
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
        family_is_open: Whether no family was named, so that a ConditionalGaussian may yet take the default's place.
        objective_is_open: Whether no objective was named.
    """

    family_is_open = objective_is_open = False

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

    def turn_conditional(self) -> ConditionalGaussian:
        family = ConditionalGaussian()
        family.setup(self.target)
        self.family = family.to(self.device, self.dtype).eval()
        self.objective.setup(self.target, family)
        self.objective.to(self.device, self.dtype)
        return family

    def follow(self, family_path: str) -> None:
        """Make the choice of family that an earlier fit made."""
        if self.family_is_open and class_path(type(self.family)) != family_path == class_path(
            ConditionalGaussian
        ):
            self.turn_conditional()

    def noise(self, *keys: int | str) -> Noise:
        return Noise(*keys, dtype=self.dtype, device=self.device)

    def forward(self, method: str, state: State, batch: Batch, noise: State) -> Step:
        return getattr(self.objective, method)(self.target, self.family, state, batch, noise)

    def refresh(self, rows: Rows, rate: float, seed: int, update: int) -> None:
        self.objective.refresh(self.target, self.family, rows, rate, self.noise(seed, "refresh", update))

    def propose(self, rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Shared points and their log importance weights."""
        return self.objective.propose(self.target, self.family, rows, count, noise)
