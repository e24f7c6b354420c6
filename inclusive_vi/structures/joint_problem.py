"""A population's top rung: HMC on its shared latents and all units' own together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from inclusive_vi.checks.draws import Draws, Start
from inclusive_vi.compiling.on_demand import OnDemand
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.kernels.trajectories import Move, Phase
from inclusive_vi.modelling.population_views import Joint, joined
from inclusive_vi.modelling.results import Results
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.problem import Factor, Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.hmc import HamiltonianSampler
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.structures.adapted_proposal import Defensive
from inclusive_vi.structures.population_units import UnitParts, moved
from inclusive_vi.structures.shared_ladder import Hamiltonian
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.structures.unit_problem import row_width
from inclusive_vi.transport.arrow_map import JointMaps, fit_arrow
from inclusive_vi.transport.fisher_fit import States

#: Up to so many coordinates, the draws of the units' own latents are kept, and must be as precise as the others.
KEPT_COORDINATES = 500
_MOST_COORDINATES = 20_000  # the chains' draws then take 0.7 GB
STARTS, _STARTING_SWEEPS, _FEW_BRIDGE_DRAWS = 128, 4, 512
_TERMS_PER_SWEEP, _MOST_PROPOSALS, _PRIOR_SHARE = 2**19, 63, 0.5


def obstacle_to_joint(target: Target) -> str | None:
    if target.row_space.discrete:
        return "the rows have discrete latents"
    if target.schema.rows * target.row_space.size > _MOST_COORDINATES:
        return f"the rows have over {_MOST_COORDINATES:,} latents in all"
    return None if target.differentiable and not target.batcher.looped else "the model cannot be batched"


class JointProblem(SharedProblem):
    """Its chains begin at these points of the shared latents, (STARTS, size), and at q's draws for the units."""

    target: Joint

    def __init__(self, parts: Approximation, rows: Rows, settled: bool, shared: Tensor, noise: Noise) -> None:
        super().__init__(parts, FullDensity(joint := Joint(parts.target, rows.count), rows), settled)
        self.target, self.space, self.other_modes, self.noise_size = joint, joint.space, [], joint.space.size
        if joint.space.size > KEPT_COORDINATES:
            top = parts.target.space.latents
            self.space = Results(joint.space, top, lambda z: {name: z[name] for name in top})
        self.policy = replace(
            self.policy, most_steps=32
        )  # the gaps between a unit's modes are for the sweeps
        self.batch, self._shared, self._noise = rows.take(), shared, noise
        self._compiler = OnDemand(self._of_units if joint.compiles else None)
        self.terms = rows.count * row_width(parts.target)

    @cached_property
    def _units(self) -> tuple[Density, int]:
        """What proposes the units' latents, and how much noise it takes."""
        family = UnitParts(self.approximation, self._shared, self._noise).family
        found = family(self.batch)
        return Defensive(found.q, found.prior, _PRIOR_SHARE), family.noise_size

    def _of_units(self, points: Tensor) -> list[Tensor]:
        shared, own = self.target.split(points)
        return [self.target.parts.log_row_density(own, self.batch, shared)]

    def swept(self, points: Tensor, noise: Noise) -> Tensor:
        """Each unit is offered independent proposals, which cross the valleys that HMC cannot."""
        shared, own = self.target.split(points)

        def density(candidates: Tensor) -> Tensor:
            pieces = [joined(shared, piece) for piece in candidates]
            if compiled := self._compiler.after(len(pieces) * len(points) * self.terms / 2**18, points):
                return torch.stack([compiled(piece)[0] for piece in pieces])
            groups = torch.cat(pieces).split(max(1, _TERMS_PER_SWEEP // self.terms))
            return torch.cat([self._of_units(group)[0] for group in groups]).view(candidates.shape[:-1])

        proposals = min(_MOST_PROPOSALS, max(3, _TERMS_PER_SWEEP // (len(points) * self.terms)))
        return joined(shared, moved(density, own, *self._units, proposals, noise))

    @cached_property
    def starts(self) -> Tensor:
        """Those with a density first."""
        (q, width), noise = self._units, self._noise
        points = joined(
            self._shared, q.sample(noise.normal((len(self._shared), self.density.rows.count, width)))
        )
        for _ in range(_STARTING_SWEEPS):
            points = self.swept(points, noise)
        return points[self(points).isneginf().long().argsort(stable=True)]

    @cached_property
    def q(self) -> Transported:  # type: ignore[override]
        return fit_arrow(
            self.density, States(self.starts, self.with_gradient(self.starts)[1].nan_to_num(0.0))
        )

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        points, log_q = self.q.draw(noise.normal((count, self.noise_size)))
        return points[:, None], (self(points) - log_q)[:, None]

    def units_at(self, points: Tensor, index: Tensor, noise: Noise) -> Tensor:
        return self.target.split(points)[1][:, index]

    def typical_points(self) -> Tensor:
        return self.starts[:4]

    def factors(self) -> list[Factor]:
        parts = self.target.parts

        def evaluate(point: Tensor) -> None:
            z = self.target.constrain(point[0])
            parts.model.log_prior(z)
            parts.model.log_row_prior(z, self.batch)
            parts.model.log_likelihood(z, self.batch)

        return [Factor(evaluate)]

    def sampler(
        self,
        start: Tensor,
        noise: Noise,
        capacity: int = 0,
        guide: FullDensity | None = None,
        coupling: bool = True,
    ) -> HamiltonianSampler:
        return _Sweeping(self, JointMaps(self.density, self.q, noise, 2 * coupling), start, noise, capacity)

    def rungs(self) -> list[Rung]:
        return [_FromStarts(self)]


class _Sweeping(HamiltonianSampler):
    _made = 0

    def move(self, most_steps: float = math.inf, gain: float = 0.0, retry: bool = False) -> Move:
        problem, self._made = self.problem, self._made + 1
        every = 4 if self.space.size > KEPT_COORDINATES else 1  # a sweep costs as much as a move
        if isinstance(problem, JointProblem) and self._made % every == 0:
            white = self.q.pull(problem.swept(self.points[:, 0], self.noise)[:, None])[0]
            self.phase = Phase(white, *self._evaluate(white))
        return super().move(most_steps, gain, retry)


class _FromStarts(Hamiltonian):
    problem: JointProblem

    def __init__(self, problem: JointProblem) -> None:
        super().__init__(problem)
        if problem.target.space.size > KEPT_COORDINATES:  # each costs a pass over all units
            self.bridge_draws = _FEW_BRIDGE_DRAWS

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        points = self.problem.starts[:, None]
        bounded = ~self.problem.propose(16, noise)[1].isfinite().all(0)
        return super().draws(problem, Start(points, points, bounded, problem.everywhere(False)), noise)
