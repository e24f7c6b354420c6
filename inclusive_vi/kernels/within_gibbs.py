"""The kernel for a StructuredEncoder's rows, where independent proposals would not do."""

from torch import Tensor

from inclusive_vi.families.density import Density
from inclusive_vi.families.structured_encoder import Structured
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel, KernelInfo, Shapes, State
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.target import LogDensityFunction


class WithinGibbs(Kernel):
    """HMC on the continuous latents given the discrete ones, and then a kernel of the discrete ones.

    Where that kernel proposes from q, the continuous latents go along, each at its quantile under q. With them
    held still, a class that they depend on could seldom change.
    """

    chains = 1
    evaluates_states = True

    def __init__(self, space: Space, continuous: HMC, discrete: Kernel) -> None:
        self.space, self.continuous, self.discrete = space, continuous, discrete
        self.tuned = continuous.tuned + discrete.tuned

    def noise_shapes(self, row_axis: tuple[int, ...], size: int, noise_size: int) -> Shapes:
        own = self.continuous.noise_shapes(row_axis, self.space.continuous_size, 0)
        return own | self.discrete.noise_shapes(row_axis, size, noise_size)

    def init(self, position: Tensor, log_density: Tensor) -> State:
        return self.continuous.init(position, log_density) | self.discrete.init(position, log_density)

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        assert isinstance(q, Structured)
        state, first = self.continuous.step(state, log_density, q.holding_discrete(state["position"]), noise)
        state, info = self.discrete.step(state, log_density, q.holding_noise(state["position"]), noise)
        # Proposals that share their continuous noise are no control variate.
        statistics = (
            info.statistics | first.statistics | {"discrete_acceptance": info.statistics["acceptance"]}
        )
        statistics |= {name: info.statistics[name] for name in ("cross_entropy", "log_weight")}
        return state, KernelInfo(info.log_q, info.weights, info.weights, statistics)
