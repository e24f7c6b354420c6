"""The importance-weighted bound (Burda, Grosse and Salakhutdinov, 2016), as a baseline."""

from torch import Tensor

from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.objectives.importance import ImportanceObjective, Terms, path_terms


class IWAE(ImportanceObjective):
    """Maximises E[log mean w], a lower bound on log Z that tightens as the draws grow.

    The gradient is the doubly reparameterised one (Tucker et al., 2019): it is unbiased, and unlike the
    plain one it does not drown in noise when the draws are many.

    Args:
        draws: Draws in the bound. By default 32, or 10 for each row where latents are per-row.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    watched = "iw_bound"
    pathwise = True
    usual_draws = (32, 10)

    def __init__(
        self, *, draws: int | None = None, batch_size: int | None = None, subset_average: bool = False
    ) -> None:
        super().__init__(draws, batch_size, subset_average)

    def terms(self, q: Density, points: Tensor, log_q: Tensor, weights: Weights) -> Terms:
        return path_terms(q, points, weights.normalised.square())
