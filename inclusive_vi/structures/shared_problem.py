"""Shared latents as a batch of one posterior."""

from functools import cached_property

import torch
from torch import Tensor

from inclusive_vi.families.density import Density, Transported
from inclusive_vi.kernels.trajectories import Evaluate
from inclusive_vi.modelling.cost import Cost, count_cost
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.row_samples import first_rows
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.policy import POLICY
from inclusive_vi.problem import Factor, Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.budget import Budget, plan_budget
from inclusive_vi.sampling.gibbs import GibbsSampler
from inclusive_vi.sampling.hmc import HamiltonianSampler
from inclusive_vi.transport.local_gaussian import LocalGaussian
from inclusive_vi.transport.map_choice import ConditionalMaps, GaussianMaps
from inclusive_vi.transport.whitened_density import WhitenedDensity

_WORTH_COMPILING = 3e-5  # nominal seconds for a draw, at which the first weighing repays it
_COUPLING_TRIES = 2


class SharedProblem(Problem):
    def __init__(self, approximation: Approximation, density: FullDensity, settled: bool = True) -> None:
        self.approximation, self.density, self.target = approximation, density, approximation.target
        self.space, self.policy, self.settled = self.target.results, POLICY, settled or not self.target.learns
        self.other_modes = [LocalGaussian(*mode) for mode in approximation.other_modes]
        self.noise_size = approximation.family.noise_size
        if self.target.space.discrete:
            self.exempt = {
                "prior_conflict": "a prior's pull is measured by gradients, which discrete latents lack"
            }

    def __call__(self, points: Tensor) -> Tensor:
        return self.density(points)

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.density.with_gradient(points)

    @cached_property
    def first_rows(self) -> Batch:
        return first_rows(self.density.rows, self.target.separable)

    def in_torch(self, points: Tensor) -> Tensor:
        return self.density.target.log_density(points, self.first_rows)

    def behind(self, q: Transported, white: Tensor) -> Evaluate:
        if self.target.space.discrete:  # its maps are those of a batch of units
            return super().behind(q, white)
        return WhitenedDensity(self.density, q, white[:, 0])

    @property
    def q(self) -> Density:
        return self.approximation.family()

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        points, log_weights = self.approximation.propose(self.density.rows, count, noise)
        return points[:, None], log_weights[:, None]

    def factors(self) -> list[Factor]:
        return [Factor(lambda point: self._evaluate(self.target.space.constrain(point[0])))]

    def _evaluate(self, z: Values) -> None:
        self.target.model.log_prior(z)
        if self.target.has_likelihood:
            self.target.model.log_likelihood(z, self.first_rows)

    def typical_points(self) -> Tensor:
        return self.q.sample(self.approximation.noise("typical").normal((64, self.noise_size)))

    @cached_property
    @torch.no_grad()
    def _typical(self) -> tuple[Tensor, Cost]:
        """A point where the density is finite, and what it costs there."""
        points = self.typical_points()
        point = points[self(points).argmax()] if self.density.rows.count <= 2**13 else points[0]
        cost = count_cost(self.target, self.density.rows, point)
        self.target.widest = cost.widest  # which a loaded fit has not counted yet
        return point, cost

    def budget(self, for_hmc: bool = False) -> Budget:
        point, cost = self._typical
        compiled = self.density.compile(point[None]) if for_hmc or cost.per_draw > _WORTH_COMPILING else None
        return plan_budget(cost, self.target.space.size, compiled.seconds if compiled else None)

    @property
    def probes(self) -> int:  # type: ignore[override]
        return max(8, self.budget().first_draws // 50)

    def obstacle_to_hmc(self) -> str | None:
        if not self.target.differentiable and self.target.space.continuous_size:
            return "the model has no gradients"
        if not (isinstance(self.q, Transported) or self.target.space.discrete):
            return "the family is not a map of noise"
        return None if self.budget().affords_hmc else "the model is too costly to evaluate"

    def sampler(
        self,
        start: Tensor,
        noise: Noise,
        capacity: int = 0,
        guide: FullDensity | None = None,
        coupling: bool = True,
    ) -> HamiltonianSampler:
        """Chains from these points, (chains, 1, size), behind q. A `guide` is a cheap density to steer them by."""
        if self.target.space.discrete:
            return GibbsSampler(self, GaussianMaps(self, start), start, noise, capacity)
        q = self.q
        assert isinstance(q, Transported)
        maps = ConditionalMaps(guide or self.density, q, noise, _COUPLING_TRIES * coupling)
        cheap = None if guide is None else SharedProblem(self.approximation, guide)
        return HamiltonianSampler(self, maps, start, noise, capacity, cheap)
