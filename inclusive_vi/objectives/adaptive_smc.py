"""Adaptive sequential Monte Carlo (Gu, Ghahramani and Turner, 2015): the biased baseline for MSC."""

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.family import Family
from inclusive_vi.families.twisted import twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.kernels.kernel import Shapes, State, chain_statistics
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Objective, Step


class AdaptiveSMC(Objective):
    """Takes paths from fresh particle filters as if they were posterior draws, which biases its gradients.

    Args:
        particles: Particles in a filter. The bias shrinks as they grow.
        filters: Independent filters for each series in an update. They lower the noise, and not the bias.
        batch_size: Series in an update of a TwistEncoder. By default 32.
    """

    watched = "log_weight"
    learns_parameters = True

    def __init__(self, *, particles: int = 10, filters: int = 8, batch_size: int | None = None) -> None:
        super().__init__()
        require_at_least(2, particles=particles)
        require_at_least(1, filters=filters)
        self.particles, self.filters, self.batch_size = particles, filters, batch_size

    def setup(self, target: Target, family: Family) -> None:
        if not target.model.sequential:
            raise InclusiveVIError(
                f"AdaptiveSMC filters a StateSpaceModel in time, and {type(target.model).__name__} is not "
                "one. Its counterpart for other models is SNIS."
            )
        self._settle_series_batch(target, family)

    def patience(self, target: Target, family: Family) -> int:
        return family.patience

    def noise_shapes(self, target: Target, family: Family, rows: int) -> Shapes:
        steps = target.schema.shape("y")[0]
        return smc.noise_shapes(self.particles, self.filters, rows, steps, target.space.size // steps)

    def forward(self, target: Target, family: Family, state: State, batch: Batch, noise: State) -> Step:
        q = twisted_paths(family(batch))
        points, log_evidence, _ = smc.sweep(q, smc.given_noise(q, noise))
        assert points is not None
        log_q, log_density = q.log_prob(points), target.log_density(points, batch)
        statistics = chain_statistics(log_density, log_q) | {"smc_bound": log_evidence.mean()}
        return Step(-(log_q + log_density).mean(), state, statistics)
