"""Chains that anneal between a reference and the posterior (Neal, 2001): to find it, and to measure its evidence."""

import copy
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from inclusive_vi.checks.draws import LogEvidence
from inclusive_vi.estimators.bridge import bridge_evidence
from inclusive_vi.estimators.weights import Weights, resample
from inclusive_vi.families.density import Density
from inclusive_vi.modelling.target import reject_non_finite, value_and_gradient
from inclusive_vi.problem import Problem
from inclusive_vi.sampling.hmc import HamiltonianSampler

_MOST_STEPS = 3
_NUMBERS_AT_ONCE = 2**20  # a density makes several copies of the draws that it is given


class _Tempered(Problem):
    """reference^(1 - power) posterior^power."""

    def __init__(self, problem: Problem, reference: Density, power: float) -> None:
        self.problem, self.reference, self.power = problem, reference, power
        self.target, self.units = problem.target, problem.units

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (value, gradient), base = (
            self.problem.with_gradient(points),
            value_and_gradient(self.reference.log_prob, points),
        )
        return reject_non_finite((1 - self.power) * base[0] + self.power * value), base[1].lerp(
            gradient, self.power
        )

    def select(self, units: Tensor) -> Self:
        raise NotImplementedError("a reference cannot be narrowed")


def anneal(
    sampler: HamiltonianSampler, reference: Density, powers: list[float], *, adaptive: bool = False
) -> Tensor:
    """Take the chains through these powers. It returns the log weights that they gather, (chains, units).

    An `adaptive` run tunes its steps and resamples, which sheds chains in modes of little mass. Only the weights
    of the other kind estimate the evidence.
    """
    problem, log_weights = sampler.problem, torch.zeros_like(sampler.phase.log_density)
    for last, power in pairwise(powers):
        points, final = sampler.points, power == powers[-1]
        log_weights = log_weights + abs(power - last) * _log_ratio(problem, reference, points)
        if adaptive:
            index, log_weights = _resampled(log_weights, 1.0 if final else 0.5, sampler)
            points = points.take_along_dim(index[..., None], 0)
        sampler.start_at(points, problem if final else _Tempered(problem, reference, power))
        if not final:
            sampler.move(_MOST_STEPS, gain=1.5 * adaptive)
    return log_weights


def _resampled(log_weights: Tensor, below: float, sampler: HamiltonianSampler) -> tuple[Tensor, Tensor]:
    """Systematically, in the units whose weights are worth less than that share of the chains."""
    chains, units = log_weights.shape
    own, effective = (
        torch.arange(chains, device=log_weights.device)[:, None],
        Weights(log_weights).effective_size,
    )
    uneven = (effective > 0) & (effective < below * chains)
    chosen = resample(log_weights, (own + sampler.noise.uniform((units,))) / chains)
    return torch.where(uneven, chosen, own), log_weights.masked_fill(uneven, 0.0)


def _log_ratio(problem: Problem, reference: Density, points: Tensor) -> Tensor:
    pieces = points.split(max(1, _NUMBERS_AT_ONCE // points[0].numel()))
    return reject_non_finite(torch.cat([problem(piece) - reference.log_prob(piece) for piece in pieces]))


def bridged(
    sampler: HamiltonianSampler, reference: Density, states: Tensor, count: int, stages: int
) -> LogEvidence:
    """The evidence from `count` draws of the reference and as many of these states, (steps, chains, units, size).

    With more `stages` than one, each set first anneals towards the other, so that they overlap (Bennett, 1976).
    """
    states = states[:: -(-states.shape[0] * states.shape[1] // count)]
    proposals = reference.sample(sampler.noise.normal((count, *states.shape[2:])))
    powers, found = torch.linspace(0, 1, stages + 1).tolist(), []
    for points, path in ((proposals, powers), (states.flatten(0, 1), powers[::-1])):
        if stages == 1:
            found.append(_log_ratio(sampler.exact or sampler.problem, reference, points))
        else:
            (walkers := copy.copy(sampler)).start_at(points)
            found.append(anneal(walkers, reference, path))
    return LogEvidence(
        *(part.to(states) for part in bridge_evidence(found[0], found[1].view(states.shape[:-1])))
    )
