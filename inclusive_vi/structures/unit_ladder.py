"""The rungs, and the limits, for each correction that can be asked of units with latents of their own."""

from dataclasses import replace

import torch

from inclusive_vi.checks.draws import Start
from inclusive_vi.modelling.target import Target
from inclusive_vi.policy import POLICY, Policy
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.annealed_mixture import AnnealedMixture
from inclusive_vi.sampling.annealing import anneal
from inclusive_vi.sampling.hmc import HamiltonianSampler
from inclusive_vi.sampling.importance import Importance
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.sampling.markov import Markov
from inclusive_vi.transport.map_choice import GaussianMaps
from inclusive_vi.transport.reference import Reference

CORRECTIONS = ("none", "importance", "imh", "hmc", "auto")

_LATENTS_AT_ONCE = 2048  # HMC holds every point that its chains pass
_MOST_ANNEALED = 64  # coordinates, beyond which chains from the prior would not arrive
_MOST_AIMED_DRAWS = 4000


class _Chains(Markov):
    """They begin at the last rung's draws or, with a `source`, anneal from "q" or from the "prior"."""

    starts, bridge_draws = 64, 512

    def __init__(self, source: str | None = None) -> None:
        self.source, self.rounds = source, 4 if source == "prior" else 2
        self.name = "annealing" if source == "prior" else ""

    def units_at_once(self, problem: Problem) -> int:
        return min(128, _LATENTS_AT_ONCE // problem.target.space.size)

    def begin(self, problem: Problem, start: Start, noise: Noise) -> tuple[HamiltonianSampler, int, int]:
        policy, space, points = (
            problem.policy,
            problem.target.space,
            start.points[: problem.policy.unit_chains],
        )
        if self.source == "q":
            reference, width, powers = problem.q, problem.noise_size, torch.linspace(0, 1, 9) ** 2
        elif self.source:
            reference, width, powers = (
                Reference(space, problem.prior),
                space.size,
                torch.linspace(0, 1, 97) ** 4,
            )
        if self.source:
            points = reference.sample(noise.normal((*points.shape[:2], width)))
        capacity = max(policy.unit_draws, 2 * policy.aimed_draws)
        sampler = HamiltonianSampler(problem, GaussianMaps(problem, points), points, noise, capacity)
        if self.source:
            anneal(sampler, reference, powers.tolist(), adaptive=True)
        return sampler, round(sampler.calls) + policy.unit_calls, 0


def can_weigh_modes(target: Target) -> bool:
    return not target.space.discrete and target.space.size <= POLICY.few_coordinates


def obstacle_to_hmc(target: Target) -> str | None:
    if not target.space.continuous_size:
        return "the latents are discrete"
    return None if target.differentiable else "the model has no gradients"


def unit_policy(target: Target, correct: str, draws: int = 0, encoder_trusted: bool = False) -> Policy:
    """`auto` and `hmc` mean by right what a fit of shared latents does. The others allow `unit_tolerance`."""
    aimed_draws = min(draws, _MOST_AIMED_DRAWS)
    policy = replace(
        POLICY,
        aimed_error=min(POLICY.largest_error, max(1, aimed_draws) ** -0.5),
        aimed_draws=aimed_draws,
        exact_share=max(
            POLICY.exact_share, 1 - 10 / max(1, aimed_draws)
        ),  # many draws would show a small fault
        even_share=0.5,
        fewest_effective=20,
        most_ranked=0,
        tuning_moves=6,
        most_steps=32,
        retries=False,  # in a large batch, some chain would need one at every move
        largest_gap=POLICY.tolerance,
        gap_errors=3.0,
    )
    if correct in ("auto", "hmc"):
        return policy
    # A trusted encoder's unit must be shown wrong to be flagged, and another's must be shown right not to be.
    return replace(
        policy,
        largest_error=POLICY.unit_tolerance / 3,
        largest_gap=POLICY.unit_tolerance if encoder_trusted else POLICY.tolerance,
        gap_errors=-2.0 if encoder_trusted else 2.0,
    )


def scoring_policy(target: Target) -> Policy:
    """The evidence needs draws from the right place, and far fewer of them than a mean does."""
    policy = unit_policy(target, "auto")
    return replace(
        policy,
        aimed_error=0.1,
        largest_error=0.15,
        aimed_evidence_error=0.05,
        unit_calls=policy.unit_calls // 4,
    )


def unit_rungs(
    target: Target, correct: str, draws: int = 0, proposals: int | None = None, loses_mass: bool = False
) -> list[Rung]:
    """`proposals` is the one number of them to use, if the user chose it."""
    first, *further = (proposals,) if proposals else POLICY.proposals
    if correct == "none":
        return [Importance(max(first, draws), "none")]
    if correct == "hmc":
        return [Importance(first, passing=True), _Chains("q")]
    sizes = further if correct == "auto" and can_weigh_modes(target) else further[:-1]
    sizes = [size for size in sizes if size > draws]
    sizes += [4 * draws] * (bool(further) and 4 * draws > max([first, *sizes]))
    if correct != "auto":
        return [
            Importance(size, correct, last_resort=size == [first, *sizes][-1]) for size in (first, *sizes)
        ]
    weighing: list[Rung] = [Importance(max(first, draws), "none"), *map(Importance, (first, *sizes))]
    if loses_mass:
        weighing = [Importance(first, passing=True)]
    if can_weigh_modes(target):  # a q that fails cannot be relied on to have found every mode for the chains
        return [*weighing, AnnealedMixture(), *[_Chains()] * target.differentiable]
    from_prior = loses_mass or target.space.size <= _MOST_ANNEALED
    return [*weighing, *[_Chains("q")] * (not loses_mass), *[_Chains("prior")] * from_prior]
