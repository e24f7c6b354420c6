"""The rung of independent Metropolis, for a batch of one. Its chains keep what control variates need."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import ChainDraws, Draws, Start, UncorrectedDraws
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.estimators.chains import CHAINS, independent_chains
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.budget import Budget
from inclusive_vi.sampling.ladder import Rung

Propose = Callable[[int, Noise], tuple[Tensor, Tensor]]

_FEWEST_STEPS = 4  # that the checks can work on


class MetropolisDraws(ChainDraws):
    weights: Weights

    def __init__(
        self, problem: Problem, method: str, points: Tensor, log_weights: Tensor, by_ranks: bool, noise: Noise
    ) -> None:
        self.chains = independent_chains(points[:, 0], log_weights[:, 0], noise)
        super().__init__(problem, method, self.chains.draws[:, :, None], by_ranks=by_ranks)
        self.points, self.weights = points, Weights(log_weights)

    def proposals(self, noise: Noise) -> tuple[Tensor, Tensor]:
        return self.points, self.weights.log


class Metropolis(Rung):
    """
    Args:
        propose: Gives points and their log weights.
        name: "imh", "mixture", or "none" for the proposals themselves, which are then judged by the chains.
        last_resort: Whether no better rung follows, so that it draws on for as long as its budget lasts.
    """

    def __init__(self, propose: Propose, budget: Budget, name: str = "imh", last_resort: bool = True) -> None:
        self.propose, self.budget, self.name, self.last_resort = propose, budget, name, last_resort

    def weigh(self, count: float, noise: Noise) -> tuple[Tensor, Tensor]:
        """Under a time limit in pieces, so that it can stop. Otherwise at once, which a long table makes use of."""
        steps, pieces = math.ceil(count / CHAINS), []
        piece = max(_FEWEST_STEPS, steps // 16) if progress.has_deadline() else steps
        for done in range(0, steps, piece):
            pieces.append(self.propose(CHAINS * min(piece, steps - done), noise))
            if progress.cut_short():
                break
        points, log_weights = map(torch.cat, zip(*pieces, strict=True))
        return points, log_weights

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        progress.stage("Weighing draws")
        points, log_weights = self.weigh(self.budget.first_draws, noise)
        if not log_weights.isfinite().any():
            raise InclusiveVIError(
                "The log density was NaN or infinite at every draw from the fitted approximation. Check that each "
                "latent has its support, and lower learning_rate."
            )
        draws = MetropolisDraws(problem, self.name, points, log_weights, self.last_resort, noise)
        if more := self._more(draws):
            if not self.budget.affords_hmc:
                logger.info(f"Weighing {more:,.0f} more draws on all rows, which may take some minutes.")
            points, log_weights = map(
                torch.cat, zip((points, log_weights), self.weigh(more, noise), strict=True)
            )
            draws = MetropolisDraws(problem, self.name, points, log_weights, self.last_resort, noise)
        yield (
            points.new_zeros(1, dtype=torch.long),
            UncorrectedDraws(points, draws) if self.name == "none" else draws,
        )

    def _more(self, draws: MetropolisDraws) -> float:
        """How many further proposals would reach the aim, or none if they are not worth making."""
        made, most, policy = len(draws.points), self.budget.most_draws, draws.problem.policy
        # Few draws flatter uneven weights, so more would not mend those that fail already.
        if (
            made >= most
            or draws.weights.effective_size < policy.least_effective_share * made
            or progress.cut_short()
        ):
            return 0
        if not self.last_resort and draws.tail_beyond(policy.pareto_limit):
            return 0
        wanted = made * min(float(draws.precision.error / draws.precision.aim), 1e3) ** 2
        return min(1.5 * wanted, most) - made if made < wanted <= 2 * most else 0
