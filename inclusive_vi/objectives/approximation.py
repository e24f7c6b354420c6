"""A model, a family and an objective, checked against one another and held as one module."""

from functools import cached_property

import torch
from torch import Tensor, nn
from torch.func import functional_call

from inclusive_vi.component import class_path
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.conditional import ConditionalGaussian
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective, Step
from inclusive_vi.objectives.parameter_gradient import ParameterGradient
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

    @property
    def reader(self) -> Family:
        """The family that is given a batch: the objective's encoder, if `family` is for the shared latents alone."""
        return getattr(self.objective, "encoder", None) or self.family

    def replace(self, family: Family, objective: Objective) -> None:
        """Both begin afresh."""
        family.setup(self.target)
        objective.setup(self.target, family)
        self.family = family.to(self.device, self.dtype).eval()
        self.objective = objective.to(self.device, self.dtype).eval()

    def turn_conditional(self) -> ConditionalGaussian:
        self.replace(family := ConditionalGaussian(), self.objective)
        return family

    def follow(self, family_path: str) -> None:
        """Make the choice of family that an earlier fit made."""
        if self.family_is_open and class_path(type(self.family)) != family_path == class_path(
            ConditionalGaussian
        ):
            self.turn_conditional()

    def noise(self, *keys: int | str) -> Noise:
        return Noise(*keys, dtype=self.dtype, device=self.device)

    def noise_shapes(self, rows: int) -> Shapes:
        target, family = self.target, self.family
        shapes = dict(self.objective.noise_shapes(target, family, rows))
        if self._parameter_gradient is not None:
            shapes["parameters"] = self._parameter_gradient.noise_shapes(target, family, rows)["draws"]
        if self.objective.has_extra_losses:
            shapes["extra_losses"] = (*target.row_axis(rows), family.noise_size)
        return shapes

    def forward(self, method: str, state: State, batch: Batch, noise: State, *, alone: bool = False) -> Step:
        """The loss that every trainer descends: the objective's, and unless it is `alone`, what is added to it."""
        target, family, objective = self.target, self.family, self.objective
        if alone or self._parameter_gradient is None:
            step = getattr(objective, method)(target, family, state, batch, noise)
        else:
            still = {name: value.detach() for name, value in target.named_parameters("target")}
            step = functional_call(self, still, (method, state, batch, noise), {"alone": True})
            learning = self._parameter_gradient(target, family, {}, batch, {"draws": noise["parameters"]})
            step = step._replace(loss=step.loss + learning.loss)
        if alone or not objective.has_extra_losses:
            return step
        z = target.space.constrain(family(batch).sample(noise["extra_losses"]))
        terms = objective.extra_losses(target.model, family, z, batch, noise["update"])
        if not (isinstance(terms, dict) and all(torch.is_tensor(x) and not x.ndim for x in terms.values())):
            raise InclusiveVIError(
                "extra_losses must return a dict of scalar tensors, such as {'sparsity': z['z'].abs().mean()}."
            )
        logged = {f"extra/{name}": term for name, term in terms.items()}
        return Step(step.loss + sum(terms.values()), step.state, step.statistics | logged)

    @cached_property
    def _parameter_gradient(self) -> ParameterGradient | None:
        if self.objective.learns_parameters or not self.target.learns:
            return None
        return ParameterGradient.beside(self.objective, self.target, self.family)

    def propose(self, rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """Shared points and their log importance weights."""
        return self.objective.propose(self.target, self.family, rows, count, noise)
