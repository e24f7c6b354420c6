"""The rungs of independent proposals for units: q's own draws, and the same under their importance weights."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, SelfWeighedDraws, Start, WeightedDraws
from inclusive_vi.estimators.control_variates import accept_in_turn
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.ladder import Rung

_NUMBERS_AT_ONCE = 2**18  # in the draws of some units, of which their figures make a dozen copies
_BURN_IN, _FEWEST_TO_EXTRAPOLATE = 0.1, 4


class Importance(Rung):
    """
    Args:
        name: "importance"; "imh", which counts a proposal by one chain's stay there; or "none", for which the
            weights only judge the proposals.
        last_resort: Whether a unit should come here even if it can only pass, and not reach the aim.
        passing: Whether every unit is to go on, since what is wrong with q does not show in its weights.
    """

    def __init__(
        self, proposals: int, name: str = "importance", *, last_resort: bool = False, passing: bool = False
    ) -> None:
        self.proposals, self.name, self.last_resort, self.passing = proposals, name, last_resort, passing

    def units_at_once(self, problem: Problem) -> int:
        return _NUMBERS_AT_ONCE // (self.proposals * problem.target.space.size)

    def promising(self, draws: Draws) -> Tensor:
        policy, weighted = draws.problem.policy, draws.corrected
        assert isinstance(weighted, WeightedDraws)
        gain, found = self.proposals / len(weighted.points), weighted.precision
        hopeful = (found.ess > _FEWEST_TO_EXTRAPOLATE) & (found.error <= policy.largest_error * gain**0.5)
        return hopeful if self.last_resort else hopeful & ~short_of_aim(weighted, gain)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        points, log_weights = problem.propose(self.proposals, noise)
        shares = stays(log_weights, noise) if self.name == "imh" else None
        weighted = WeightedDraws(problem, self.name, points, log_weights, problem.moments(), shares)
        if problem.proposes_q:
            weighted.coverage = lambda at: (
                problem.q.log_prob(at).nan_to_num(-math.inf) + math.log(self.proposals)
            )
        units = torch.arange(problem.units, device=points.device)
        yield units, SelfWeighedDraws(weighted) if self.name == "none" else weighted

    def doubts(self, draws: Draws, noise: Noise) -> Tensor:
        assert draws.weights is not None
        inexact = draws.weights.effective_size < draws.problem.policy.exact_share * self.proposals
        return short_of_aim(draws) | self.passing | (inexact & (self.name == "none"))


def short_of_aim(draws: Draws, gain: float = 1.0) -> Tensor:
    """Whether weighted draws, were they so many times as many, would give less than the policy aims for."""
    policy, found, evidence = draws.problem.policy, draws.precision, draws.evidence
    assert evidence is not None
    precise = (found.error <= found.aim * gain**0.5) & (
        evidence.error <= policy.aimed_evidence_error * gain**0.5
    )
    return ~precise | ((found.ess * gain < policy.aimed_draws) & (draws.method != "none"))


def stays(log_weights: Tensor, noise: Noise) -> Tensor:
    """How long a chain of independent Metropolis stays at each proposal, past its burn-in."""
    states, _ = accept_in_turn(log_weights[0], log_weights[1:], noise.uniform(log_weights[1:].shape))
    counts = torch.zeros_like(log_weights)
    counts.scatter_add_(0, states[int(_BURN_IN * len(log_weights)) :], torch.ones_like(counts))
    return counts * log_weights.isfinite()
