"""Corrected draws, kept with what control variates need."""

from dataclasses import dataclass

import torch
from torch import Tensor

from inclusive_vi.estimators.control_variates import accept_in_turn
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.randomness import Noise

CHAINS = 64


@dataclass
class Chains:
    """Unconstrained draws from independent chains.

    Attributes:
        method: "imh", "mixture" (the same, but not proposed by q), "hmc", or "none" for the approximation's own draws.
        points: (steps, chains, size): the states or, for "imh", the proposals.
        acceptance: The chance with which each step's proposal was accepted: (steps, chains).
        index: For "imh", (steps + 1, chains): which of the flattened points is the state before each step,
            and after the last.
        divergences: For "hmc", the share of trajectories that diverged.
        step_size: For "hmc", what it ran with.
        duration: For "hmc", a trajectory's mean length.
        log_weights: For "imh", the proposals' log importance weights: (steps, chains).
        divergent_place: Only in files of earlier formats, and not read.
        diverged: For "hmc", whether the trajectory to each kept point diverged: (steps, chains).
    """

    method: str
    points: Tensor
    acceptance: Tensor
    index: Tensor | None = None
    divergences: float = 0.0
    step_size: float = 0.0
    duration: float = 0.0
    log_weights: Tensor | None = None
    divergent_place: Tensor | None = None
    diverged: Tensor | None = None

    def at_states(self, values: Tensor) -> Tensor:
        """Something computed at `points`, at the chains' states."""
        return values if self.index is None else values.flatten(0, 1)[self.index[1:]]

    @property
    def draws(self) -> Tensor:
        return self.at_states(self.points)


def uncorrected_chains(points: Tensor) -> Chains:
    points = points.unflatten(0, (-1, CHAINS))
    return Chains("none", points, torch.ones_like(points[..., 0]))


def independent_chains(points: Tensor, log_weights: Tensor, noise: Noise) -> Chains:
    """Independent Metropolis over proposals that were weighed in one batch; only this scan is sequential."""
    steps = len(points) // CHAINS
    cumulative = Weights(log_weights).normalised.cumsum(0)
    # Starting from an importance resample leaves next to no burn-in.
    state = torch.searchsorted(cumulative, noise.uniform((CHAINS,)) * cumulative[-1]).clamp_max(
        len(points) - 1
    )
    proposal_weights = log_weights.view(steps, CHAINS)
    numbers, acceptance = accept_in_turn(log_weights[state], proposal_weights, noise.uniform((steps, CHAINS)))
    proposals = (numbers - 1) * CHAINS + torch.arange(CHAINS, device=points.device)
    index = torch.cat([state[None], torch.where(numbers > 0, proposals, state)])
    return Chains(
        "imh", points.unflatten(0, (steps, CHAINS)), acceptance, index, log_weights=proposal_weights
    )
