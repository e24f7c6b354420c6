"""The kernel for rows of many discrete latents."""

from functools import partial

import torch
from torch import Tensor

from inclusive_vi.families.density import Density
from inclusive_vi.kernels.discrete_moves import langevin_move, langevin_noise_shapes
from inclusive_vi.kernels.kernel import Kernel, KernelInfo, Shapes, State, chain_statistics, steered
from inclusive_vi.kernels.trajectories import Phase
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.target import LogDensityFunction, reject_non_finite, value_and_gradient

_FIRST_ODDS, _HIGHEST_ODDS = 0.1, 1.0


class DiscreteLangevin(Kernel):
    """A few of `langevin_move`, with one step size for all rows, steered to accept half of them."""

    chains = 1
    evaluates_states = True
    tuned = ("odds",)

    def __init__(self, space: Space, *, steps: int = 4) -> None:
        self.space, self.steps = space, steps

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        return langevin_noise_shapes((self.steps, self.chains, *row_axis), self.space)

    def init(self, position: Tensor, log_density: Tensor) -> State:
        return super().init(position, log_density) | {"odds": log_density.new_full((1,), _FIRST_ODDS)}

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        evaluate, odds = partial(value_and_gradient, log_density), state["odds"]
        with torch.no_grad():
            phase, visited, chances = Phase(state["position"], *evaluate(state["position"])), [], []
            for index in range(self.steps):
                own = {name: noise[name][index] for name in ("changes", "accept_changes")}
                phase, chance = langevin_move(phase, evaluate, self.space, odds[0], own)
                visited.append(phase.position)
                chances.append(chance)
            acceptance = torch.stack(chances)
            following = state | {
                "position": phase.position,
                "log_density": reject_non_finite(phase.log_density),
                "odds": steered(odds, acceptance - 0.5).clamp_max(_HIGHEST_ODDS),
            }
        log_q = q.log_prob(torch.stack(visited))
        weights = torch.full_like(log_q, 1 / self.steps)
        statistics = chain_statistics(following["log_density"], log_q[-1]) | {"acceptance": acceptance.mean()}
        return following, KernelInfo(log_q, weights, weights, statistics)
