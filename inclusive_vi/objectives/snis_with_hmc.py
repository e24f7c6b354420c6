"""The reweighted wake-sleep of Kim et al. (2021)."""

from inclusive_vi.component import resolve
from inclusive_vi.errors import require_at_least
from inclusive_vi.families.family import Family
from inclusive_vi.kernels.hmc import HMC
from inclusive_vi.kernels.kernel import Kernel, Shapes, State
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.objectives.objective import Step, default_draws
from inclusive_vi.objectives.snis import SNIS
from inclusive_vi.randomness import Noise


class SNISWithHMC(SNIS):
    """SNIS, with every fifth update made at the states of HMC chains: what Kim et al. (2021) call RWS.

    Args:
        kernel: The HMC kernel. By default 64 chains, or one for each row where latents are per-row.
        every: One update in this many is by HMC.
        draws: Draws in an SNIS update. By default 256, or 10 for each row where latents are per-row.
        control_variate: As for SNIS.
        batch_size: Rows in an update. Exact for per-row latents, where the default is 128.
        subset_average: Allow minibatches of shared latents, which fit a perturbed posterior.
    """

    def __init__(
        self,
        kernel: HMC | None = None,
        *,
        every: int = 5,
        draws: int | None = None,
        control_variate: bool = True,
        batch_size: int | None = None,
        subset_average: bool = False,
    ) -> None:
        super().__init__(
            draws=draws, control_variate=control_variate, batch_size=batch_size, subset_average=subset_average
        )
        require_at_least(2, every=every)
        self.chosen_kernel, self.every = None if kernel is None else resolve(kernel, Kernel), every

    def setup(self, target: Target, family: Family) -> None:
        super().setup(target, family)
        kernel = self.chosen_kernel or HMC(chains=default_draws(target, shared=64, per_row=1))
        self.climbing = MSC(kernel)
        self.climbing.setup(target, family)
        self.climbing.density_changes |= not self.climbing.row_state and self.batch_size is not None
        self.row_state = self.climbing.row_state

    def initial_state(self, target: Target, family: Family, rows: Rows, noise: Noise) -> State:
        return self.climbing.initial_state(target, family, rows, noise)

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        return super().noise_shapes(target, family, rows) | self.climbing.noise_shapes(target, family, rows)

    def method_for(self, update: int) -> str:
        return "hamiltonian" if update % self.every == self.every - 1 else "forward"

    def hamiltonian(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        return self.climbing(target, family, state, batch, noise)
