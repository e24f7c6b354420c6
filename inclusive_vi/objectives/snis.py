"""The inclusive divergence by self-normalised importance sampling."""

from torch import Tensor

from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.objectives.importance import ImportanceObjective, Terms, score_loss


class SNIS(ImportanceObjective):
    """Climbs the importance-weighted score of fresh draws (Naesseth et al., 2020, section 2.2).

    It aims at KL(p || q) as MSC does, but its gradient is biased: with few draws q comes out too narrow.

    Args:
        draws: Draws in an update. By default 256, or 10 for each row where latents are per-row.
        control_variate: Subtract the mean score, which leaves the gradient's expectation, bias and all, as
            it is. The papers do without.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    def __init__(
        self,
        *,
        draws: int | None = None,
        control_variate: bool = True,
        batch_size: int | None = None,
        subset_average: bool = False,
    ) -> None:
        super().__init__(draws, batch_size, subset_average)
        self.control_variate = control_variate

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        return Terms(score_loss(q.log_prob(points), weights.normalised, self.control_variate))
