"""What every Markov kernel offers."""

from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.component import Component
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.model import still_holds
from inclusive_vi.modelling.target import LogDensityFunction, Target, reject_non_finite

State = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]


class KernelInfo(NamedTuple):
    """What a step saw. The first three have shape (candidates, chains, ...).

    Attributes:
        log_q: Of each candidate, or another term whose gradient in q's parameters estimates the score.
        weights: Their weighted score estimates the score's expectation under the posterior.
        controlled_weights: The same, less a term of expectation zero that cancels noise as q nears p.
        statistics: Scalars to log, among them "acceptance" and "cross_entropy", and "log_weight": the
            mean of log p - log q over the chains.
        log_density: At the next state, (chains, ...), with its graph, from a kernel that has it anyway.
    """

    log_q: Tensor
    weights: Tensor
    controlled_weights: Tensor
    statistics: dict[str, Tensor]
    log_density: Tensor | None = None


class Kernel(Component):
    """A pure Markov transition that leaves the posterior invariant whatever q is.

    A state holds "position", (chains, ..., size), and its "log_density", (chains, ...). The middle axes
    are the rows of a batch where latents are per-row, and absent otherwise. Entries named in `tuned`, such as a
    step size, are (chains,): all rows have the same.
    """

    chains: int
    #: Whether it moves whole paths of a state-space model, rather than points.
    sequential = False
    #: Whether `step` does without the state's "log_density", which then need not be kept up to date.
    evaluates_states = False
    tuned: tuple[str, ...] = ()

    @property
    def draws(self) -> int:
        """How many new points a step's gradient averages over."""
        return self.chains

    def check(self, target: Target, family: Family) -> None:
        """Refuse what the kernel cannot sample."""

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        """The standard normal noise that one step takes."""
        raise NotImplementedError

    def init(self, position: Tensor, log_density: Tensor) -> State:
        return {"position": position, "log_density": log_density}

    @torch.no_grad()
    def under_new_density(self, state: State, log_density: LogDensityFunction) -> State:
        """The state to give `step` when the density is no longer the one that the chains last saw."""
        if self.evaluates_states and still_holds(self, "evaluates_states"):
            return {name: value for name, value in state.items() if name != "log_density"}
        return state | {"log_density": reject_non_finite(log_density(state["position"]))}

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        raise NotImplementedError


def steered(step_size: Tensor, surplus: Tensor) -> Tensor:
    """A step size moved by the mean `surplus` of acceptance over its target."""
    # A slow rate for few chains: a step size that follows one chain's position biases it.
    return step_size * (min(0.5, surplus.numel() / 100) * surplus.mean()).exp()


def chain_statistics(log_density: Tensor, log_q: Tensor) -> dict[str, Tensor]:
    return {"cross_entropy": -log_q.detach().mean(), "log_weight": (log_density - log_q).detach().mean()}


def proposal_statistics(log_weights: Tensor) -> dict[str, Tensor]:
    """Of fresh draws from q, along the first axis."""
    weights = Weights(log_weights.detach())
    return {"ess": weights.effective_size.mean(), "non_finite": weights.zero_share}
