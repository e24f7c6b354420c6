"""Conditional importance sampling (Naesseth et al., 2020, Algorithm 2)."""

import torch

from inclusive_vi.errors import require_at_least
from inclusive_vi.estimators.weights import Weights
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
from inclusive_vi.randomness import choose


class CIS(Kernel):
    """Importance resampling among fresh draws from q and the retained one.

    Args:
        proposals: Fresh draws in a step for each chain. The paper's S counts the retained draw too, so it
            is one more.
        rao_blackwellise: Weigh the scores of all candidates, rather than take the chosen one's.
        chains: The number of independent chains.
    """

    evaluates_states = True

    def __init__(self, *, proposals: int = 127, rao_blackwellise: bool = True, chains: int = 1) -> None:
        require_at_least(1, proposals=proposals, chains=chains)
        self.proposals, self.rao_blackwellise, self.chains = proposals, rao_blackwellise, chains

    @property
    def draws(self) -> int:
        return self.chains * (self.proposals if self.rao_blackwellise else 1)

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        chains = (self.chains, *row_axis)
        return {"proposal": (self.proposals, *chains, noise_size), "choice": chains}

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        with torch.no_grad():
            proposals = q.sample(noise["proposal"])
            candidates = torch.cat([state["position"][None], proposals])
            if "log_density" in state:
                densities = torch.cat([state["log_density"][None], reject_non_finite(log_density(proposals))])
            else:  # with the proposals, which saves a call of the model
                densities = reject_non_finite(log_density(candidates))
        log_q = q.log_prob(candidates)
        with torch.no_grad():
            weights = Weights(densities - log_q)
            normalised = weights.normalised
            chosen = choose(weights.log, noise["choice"])[None]
            following = state | {
                "position": candidates.gather(0, chosen[..., None].expand_as(candidates[:1]))[0],
                "log_density": densities.gather(0, chosen)[0],
            }
            used = (
                normalised if self.rao_blackwellise else torch.zeros_like(normalised).scatter(0, chosen, 1.0)
            )
            controlled = torch.cat([used[:1], used[1:] - 1 / len(candidates)])
            statistics = chain_statistics(densities[0], log_q[0]) | proposal_statistics(weights.log[1:])
            statistics["acceptance"] = normalised[1:].sum(0).mean()
        return following, KernelInfo(log_q, used, controlled, statistics)
