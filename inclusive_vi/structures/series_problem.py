"""Series as a batch of posteriors over paths, and the rungs that each correction climbs."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self, cast

import torch
from torch import Tensor

from inclusive_vi.families.twisted import TwistedPaths
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.modelling.target import Target, reject_non_finite
from inclusive_vi.policy import POLICY, Policy
from inclusive_vi.problem import Factor, Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.filtering import PathFilters
from inclusive_vi.sampling.importance import Importance
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.sampling.smoothing import Sweeps
from inclusive_vi.structures.unit_ladder import unit_policy

CORRECTIONS = ("none", "importance", "auto")

_NUMBERS_PER_CALL, _SHORT_PATH, _FILTERS = 2**18, 256, 3072
_EMISSION_ADVICE = (
    "Some states give the emission or the transition a parameter outside its support. Transform the state, as "
    "with state.exp() for a rate or a scale."
)


class PathProblem(Problem):
    """Its `space` has the steps of its own batch, which may be more than those of training.

    Args:
        batch: With "row" where series have parameters of their own.
    """

    advice = (
        "Train for longer, and look for outliers that the emission cannot explain, or for a state that has almost "
        "no noise of its own."
    )
    exempt = {  # noqa: RUF012
        "prior_conflict": "the parameters of a state-space model have no priors",
        "far_mass": "a filter without q, and lines through some states, search in its place",
        "spikes": "a path's density is bounded wherever its steps' are",
        "rounding": "a particle's weight is of one step, and never a difference of long sums",
    }

    def __init__(
        self, target: Target, batch: Batch, q: TwistedPaths, names: Sequence[str], policy: Policy
    ) -> None:
        self.target, self.batch, self._q, self.names, self.policy = target, batch, q, list(names), policy
        self.model, self.units, steps = cast(StateSpaceModel, target.model), len(names), batch["y"].shape[1]
        self.space = Space(
            {
                name: replace(item, shape=(steps, *item.shape[1:]), labels=None)
                for name, item in target.latents.items()
            }
        )

    @property
    def q(self) -> TwistedPaths:
        return self._q

    def __call__(self, points: Tensor) -> Tensor:
        return reject_non_finite(self.in_torch(points))

    def in_torch(self, points: Tensor) -> Tensor:
        return self.q.dynamics.log_joint(self.q.dynamics.to_paths(points))

    def select(self, units: Tensor) -> Self:
        numbers = units.tolist()
        if numbers == list(range(self.units)):
            return self
        part = copy.copy(self)
        part.batch = {name: tensor[units] for name, tensor in self.batch.items()}
        part.names, part.units, dynamics = (
            [self.names[unit] for unit in numbers],
            len(numbers),
            self.model.dynamics(part.batch),
        )
        part._q = TwistedPaths(
            dynamics, self.q.twist.map(lambda each: each[: dynamics.steps, units]), compiles=False
        )
        return part

    def untwisted(self) -> Self:
        plain = copy.copy(self)
        plain._q = self.q.untwisted()
        return plain

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        most, points, log_weights = max(16, _NUMBERS_PER_CALL // (self.units * self.space.size)), [], []
        for done in range(0, count, most):
            points.append(self.q.sample(noise.normal((min(most, count - done), self.units, self.space.size))))
            log_weights.append(reject_non_finite(self(points[-1]) - self.q.log_prob(points[-1])))
        return torch.cat(points), torch.cat(log_weights)

    def factors(self) -> list[Factor]:
        dynamics = self.model.dynamics(self.batch)
        dynamics.validates = True

        def build(point: Tensor) -> None:
            paths = dynamics.to_paths(point)
            list(dynamics.along(paths))
            dynamics.emission(paths, dynamics.observed.inputs)

        return [Factor(build, _EMISSION_ADVICE)]

    def entry(self, unit: int, index: int) -> str:
        return self.space.names[index].replace("[", f"[{self.names[unit]},", 1)

    coordinate = entry


def evidence_policy(target: Target) -> Policy:
    return replace(unit_policy(target, "auto"), aimed_evidence_error=0.05)


def series_rungs(problem: PathProblem, correct: str, draws: int) -> list[Rung]:
    """Whole paths from q serve short series. For long ones they only show whether filters are worth trying."""
    few, many = (max(count, draws) for count in (POLICY.proposals[0], POLICY.proposals[2]))
    if correct == "none":
        return [Importance(few, "none")]
    filters = PathFilters(max(_FILTERS, 2 * draws))
    if correct == "importance":
        return [filters]
    first = (
        Importance(many, "none")
        if problem.space.size <= _SHORT_PATH
        else Importance(POLICY.proposals[0], passing=True)
    )
    return [first, filters, Sweeps(draws)]
