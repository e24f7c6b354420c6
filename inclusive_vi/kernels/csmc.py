"""Conditional SMC with ancestor sampling (Lindsten et al., 2014; Naesseth et al., 2020, Algorithm 4)."""

import torch

from inclusive_vi.errors import require_at_least
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.families.twisted import twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.kernels.kernel import Kernel, KernelInfo, Shapes, State, chain_statistics
from inclusive_vi.modelling.target import LogDensityFunction, Target, reject_non_finite


class CSMC(Kernel):
    """A particle filter with one particle pinned to the chain's path, from which the next path is drawn.

    Its "acceptance" is the share of the path that a sweep replaces.

    Args:
        particles: Particles in a sweep, counting the retained one, as the paper's S does.
        chains: Independent chains for each series.
    """

    sequential = evaluates_states = True

    def __init__(self, *, particles: int = 10, chains: int = 8) -> None:
        require_at_least(2, particles=particles)
        require_at_least(1, chains=chains)
        self.particles, self.chains = particles, chains

    def check(self, target: Target, family: Family) -> None:
        self.steps = target.schema.shape("y")[0]

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        return smc.noise_shapes(self.particles, self.chains, row_axis[0], self.steps, size // self.steps)

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        paths = twisted_paths(q)
        position = smc.sweep(paths, smc.given_noise(paths, noise), state["position"]).points
        assert position is not None
        density = reject_non_finite(log_density(position))  # MSC learns the parameters by its gradient
        log_q = q.log_prob(position)
        dynamics, changed = paths.dynamics, (position != state["position"]).to(position.dtype)
        by_step = (
            dynamics.to_paths(changed)
            .reshape(len(changed), dynamics.steps, dynamics.series, -1)
            .mean((0, -1))
        )
        replaced = dynamics.total(by_step).sum() / dynamics.spans.length.sum()
        statistics = chain_statistics(density, log_q) | {"acceptance": replaced}
        weights = torch.ones_like(log_q)[None]
        return self.init(position, density.detach()), KernelInfo(
            log_q[None], weights, weights, statistics, density
        )
