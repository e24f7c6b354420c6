"""Chi-divergence variational inference (Dieng et al., 2017)."""

import math
from typing import Literal

from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_choice
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.importance import ImportanceObjective, Terms, path_terms, score_loss


class CHIVI(ImportanceObjective):
    """Minimises the upper bound CUBO = log E_q[w^order] / order on log Z, where w = p / q.

    The powered weights are normalised within an update, which biases the gradient towards a narrow q by
    less as the draws grow. A model's own parameters climb the importance-weighted lower bound instead.

    Args:
        order: Any number above 1. Two gives the chi-square divergence, whose optimum is the best proposal
            for importance sampling.
        draws: Draws in an update. By default 256, or 10 for each row where latents are per-row.
        estimator: "path" differentiates log w through the draws alone; "score" differentiates log q at
            fixed draws; "reparameterised" is the paper's, which with few draws shrinks q to a point.
            "auto" is "path" where the model has gradients, and otherwise "score".
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    watched = "cubo"

    def __init__(
        self,
        *,
        order: float = 2.0,
        draws: int | None = None,
        estimator: Literal["auto", "path", "score", "reparameterised"] = "auto",
        batch_size: int | None = None,
        subset_average: bool = False,
    ) -> None:
        super().__init__(draws, batch_size, subset_average)
        if not 1 < order < math.inf:
            raise InclusiveVIError(
                f"CHIVI's order must be a number above 1, not {order!r}: at 1 the CUBO is log Z "
                "whatever q is, and below 1 it is a lower bound. Use 2, or IWAE for a lower bound."
            )
        require_choice("estimator", estimator, ("auto", "path", "score", "reparameterised"))
        self.order, self.estimator = float(order), estimator

    def setup(self, target: Target, family: Family) -> None:
        has_gradients = family.reparameterised and target.differentiable
        self.pathwise = has_gradients if self.estimator == "auto" else self.estimator != "score"
        super().setup(target, family)

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        # Each is scaled to estimate the gradient of the CUBO itself.
        powered = Weights(self.order * weights.log).normalised
        if not self.pathwise:
            return Terms((1 - 1 / self.order) * score_loss(q.log_prob(points), powered, control_variate=True))
        if self.estimator == "reparameterised":
            return Terms(-(powered * log_q).sum(0).mean(), -powered)
        return path_terms(q, points, (self.order - 1) * powered)

    def statistics(self, weights: Weights) -> dict[str, Tensor]:
        powered = Weights(self.order * weights.log)
        own = {"cubo": powered.log_mean.mean() / self.order, "gradient_ess": powered.effective_size.mean()}
        return super().statistics(weights) | own
