"""The gradient for a model's own parameters, beside an objective that trains only q."""

from typing import Self

from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.importance import ImportanceObjective, Terms
from inclusive_vi.objectives.objective import Objective


class ParameterGradient(ImportanceObjective):
    """The model's parameters climb the importance-weighted bound, and q gets no gradient."""

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        return Terms(log_q.new_zeros(()))

    @classmethod
    def beside(cls, objective: Objective, target: Target, family: Family) -> Self:
        name, made = type(objective).__name__, cls(None, objective.batch_size, subset_average=False)
        try:
            made.setup(target, family)
        except InclusiveVIError:
            raise InclusiveVIError(
                f"The model has parameters to learn, and {name} does not say that it learns them. Importance "
                "weights cannot stand in for it here. If its loss's gradient for them raises the evidence, set "
                "learns_parameters = True on it. Otherwise freeze them, with model.requires_grad_(False)."
            ) from None
        logger.info(f"{name} trains only q, so the model's parameters climb the importance-weighted bound.")
        return made
