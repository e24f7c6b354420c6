"""Parallel independent Metropolis-Hastings (Kim et al., 2021)."""

import math
from typing import Literal

import torch

from inclusive_vi.errors import require_at_least, require_choice
from inclusive_vi.families.density import Density
from inclusive_vi.kernels.kernel import (
    Kernel,
    KernelInfo,
    Shapes,
    State,
    chain_statistics,
    proposal_statistics,
)
from inclusive_vi.modelling.target import LogDensityFunction, reject_non_finite
from inclusive_vi.randomness import to_uniform


class ParallelIMH(Kernel):
    """Independent chains, each offered one draw Y from q and leaving X with a chance set by r = w(Y) / w(X).

    With the control variate, a chain's gradient is (1 - alpha) (s(X) - s(Y)): the Rao-Blackwellised score
    less s(Y), whose expectation is zero. Under Metropolis acceptance it vanishes when q = p.

    Args:
        chains: The number of chains, which is also the number of fresh proposals in a step.
        acceptance: "metropolis", alpha = min(1, r), or "barker", alpha = r / (1 + r).
    """

    def __init__(
        self, *, chains: int = 128, acceptance: Literal["metropolis", "barker"] = "metropolis"
    ) -> None:
        require_at_least(1, chains=chains)
        require_choice("acceptance", acceptance, ("metropolis", "barker"))
        self.chains, self.acceptance = chains, acceptance

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        return {"proposal": (self.chains, *row_axis, noise_size), "accept": (self.chains, *row_axis)}

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        with torch.no_grad():
            proposal = q.sample(noise["proposal"])
            proposal_density = reject_non_finite(log_density(proposal))
        log_q = q.log_prob(torch.stack([state["position"], proposal]))
        with torch.no_grad():
            proposal_weight = proposal_density - log_q[1]
            log_ratio = (proposal_weight - (state["log_density"] - log_q[0])).nan_to_num(nan=-math.inf)
            alpha = log_ratio.sigmoid() if self.acceptance == "barker" else log_ratio.clamp_max(0).exp()
            accepted = to_uniform(noise["accept"]) < alpha
            moved = accepted.to(alpha.dtype)
            following = state | {
                "position": torch.where(accepted[..., None], proposal, state["position"]),
                "log_density": torch.where(accepted, proposal_density, state["log_density"]),
            }
            statistics = chain_statistics(state["log_density"], log_q[0]) | proposal_statistics(
                proposal_weight
            )
            statistics["acceptance"] = alpha.mean()
            weights, controlled = torch.stack([1 - moved, moved]), torch.stack([1 - alpha, alpha - 1])
        return following, KernelInfo(log_q, weights, controlled, statistics)
