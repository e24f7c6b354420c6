"""The rungs for shared latents: independent Metropolis, from a mixture where the posterior needs one, then HMC."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import Draws, LogEvidence, Start, UncorrectedDraws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import OF_DENSITY, OF_DRAWS, OF_MODEL, Check, examine
from inclusive_vi.checks.verdict import Diagnostics, verdict
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.estimators.chains import Chains, independent_chains, uncorrected_chains
from inclusive_vi.estimators.evidence import Evidence, importance_evidence
from inclusive_vi.modelling.long_table_density import guide_for
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.budget import Budget
from inclusive_vi.sampling.hmc import HamiltonianDraws, HamiltonianSampler
from inclusive_vi.sampling.ladder import Rung, climb
from inclusive_vi.sampling.markov import Markov
from inclusive_vi.sampling.metropolis import Metropolis, MetropolisDraws
from inclusive_vi.structures.shared_modes import ModeMixture, fit_mixture
from inclusive_vi.structures.shared_problem import SharedProblem

_MOST_SAVING = 4  # of a guide, since each move still reads all rows once
_CONFIRMING_MOVES, _CALLS_TO_SPARE, _MOST_UNSEEN_VARIANCE = 32, 4000, 0.04
_RELIABLE_BRIDGE, _USABLE_BRIDGE, _BOUNDING_DRAWS = 0.15, 0.5, 256


class Corrected(NamedTuple):
    chains: Chains
    evidence: Evidence
    diagnostics: Diagnostics


class _BeforeHMC(Metropolis):
    """q's proposals, where HMC is there to take over. `briefly` is for those that only start it off."""

    def __init__(self, problem: SharedProblem, briefly: bool) -> None:
        budget, brief = problem.budget(), problem.policy.brief_draws
        if briefly:
            budget = replace(budget, first_draws=min(budget.first_draws, brief), most_draws=0)
        super().__init__(problem.propose, budget, last_resort=False)
        self.problem, self.briefly = problem, briefly

    def doubts(self, draws: Draws, noise: Noise) -> Tensor:
        assert isinstance(draws, MetropolisDraws)
        doubtful = self.briefly or bool(draws.tail_beyond(self.problem.policy.pareto_doubt))
        return self.problem.everywhere(
            doubtful or not (draws.weights.nearly_flat or self._confirmed(draws, noise))
        )

    def _confirmed(self, draws: MetropolisDraws, noise: Noise) -> bool:
        """Whether a short run of HMC from the draws finds nothing that q's proposals are too rare for.

        k-hat is one noisy figure, and by luck a long tail may yield no large weight at all.
        """
        problem, last = self.problem, draws.states[-1]
        if not problem.approximation.objective.draws_from_family or self.budget.most_calls < _CALLS_TO_SPARE:
            return True
        sampler = problem.sampler(last, noise, _CONFIRMING_MOVES * len(last))
        sampler.tune(8, 1.5, 8)
        visited = sampler.run(_CONFIRMING_MOVES, sampler.calls + 12 * _CONFIRMING_MOVES).states.flatten(0, 2)
        beyond = problem(visited) - problem.q.log_prob(visited) > draws.weights.log.max()
        if not beyond.any():
            return True
        mean, sd = draws.moments()
        squares = ((problem.space.flatten(visited[beyond]) - mean) / sd).square().nan_to_num(0.0)
        return bool(squares.sum(0).max() < _MOST_UNSEEN_VARIANCE * len(visited))


class Hamiltonian(Markov):
    def __init__(self, problem: SharedProblem) -> None:
        self.problem, self.starts = problem, problem.policy.brief_draws
        self.bridge_draws = min(problem.budget().first_draws, 2 * self.starts)

    def begin(self, problem: Problem, start: Start, noise: Noise) -> tuple[HamiltonianSampler, int, int]:
        density = self.problem.density
        guide = None if problem.target.space.discrete else guide_for(density, start.points[:, 0])
        budget = self.problem.budget(for_hmc=True)
        saving = min(_MOST_SAVING, density.rows.count // guide.rows.count) if guide else 1
        sampler = self.problem.sampler(start.points[: budget.chains], noise, budget.capacity, guide)
        return sampler, saving * budget.most_calls, budget.spare_calls

    def evidence(self, sampler: HamiltonianSampler, draws: HamiltonianDraws) -> LogEvidence | None:
        unsound = any(draws.precision.failures(self.problem.policy)) or progress.cut_short()
        return None if unsound else super().evidence(sampler, draws)


class _Scattered(Hamiltonian):
    """Half of the chains take random discrete values, so that a mode which q missed makes the chains disagree."""

    def begin(self, problem: Problem, start: Start, noise: Noise) -> tuple[HamiltonianSampler, int, int]:
        space, points = problem.target.space, start.points[: self.problem.budget(for_hmc=True).chains]
        scattered = points.clone()
        for name, choices in space.choices.items():
            index = noise.integers(choices.classes, (*scattered[::2].shape[:2], choices.variables))
            scattered[::2, :, space.slices[name]] = choices.entries(index.to(points.device), points.dtype)
        points = scattered.where(problem(scattered).isfinite()[..., None], points)
        return super().begin(problem, start._replace(points=points), noise)


def _rungs(problem: SharedProblem, method: str, noise: Noise) -> list[Rung]:
    obstacle, budget = problem.obstacle_to_hmc(), problem.budget()
    if method == "hmc" and obstacle:
        raise InclusiveVIError(f"Correction by HMC cannot run: {obstacle}. Set correction to 'auto'.")
    if method in ("none", "imh"):
        return [Metropolis(problem.propose, budget, method)]
    rungs: list[Rung] = []
    discrete = problem.target.space.discrete
    if method == "auto" and budget.affords_hmc and not discrete and (mixture := fit_mixture(problem, noise)):
        rungs.append(_FromMixture(mixture, budget))
    if obstacle:
        return [*rungs, Metropolis(problem.propose, budget)]
    return [
        *rungs,
        _BeforeHMC(problem, method == "hmc" or problem.approximation.family.suits_hmc),
        (_Scattered if discrete else Hamiltonian)(problem),
    ]


class _FromMixture(Metropolis):
    def __init__(self, mixture: ModeMixture, budget: Budget) -> None:
        super().__init__(mixture.propose, budget, "mixture")
        self.mixture = mixture


@torch.no_grad()
@progress.keeping_draws()
def corrected(
    problem: SharedProblem,
    method: str,
    noise: Noise,
    rungs: Sequence[Rung] = (),
    further: Sequence[Check] = (),
) -> Corrected:
    """`rungs` take the place of the usual ones, and the `further` checks are made of the last draws."""
    notes: list[str | None] = []
    tail = acceptance = math.nan
    if rungs:
        log_weights = problem.propose(_BOUNDING_DRAWS, noise)[1][:, 0]
    for attempt in climb(problem, rungs or _rungs(problem, method, noise), [*OF_DENSITY, *OF_DRAWS], noise):
        if isinstance(weighed := attempt.draws.corrected, MetropolisDraws):
            log_weights, tail = weighed.weights.log[:, 0], float(weighed.pareto_k)
            acceptance = float(weighed.chains.acceptance.mean())
        if isinstance(attempt.rung, _BeforeHMC) and not (attempt.served or attempt.rung.briefly):
            figures = f"Independent proposals from q were not enough (acceptance {acceptance:.0%}, k-hat {tail:.2f})"
            notes.append(f"{figures}, so the draws were corrected by HMC.")
            logger.info(f"{figures}, so the draws are being corrected by HMC.")
    draws, found = attempt.draws, attempt.draws.precision
    findings = attempt.findings + examine(problem, draws, [*OF_MODEL, *further], noise)
    evidence = _evidence(importance_evidence(log_weights, problem.approximation.objective.order), draws)
    sound = not any(finding.is_problem and finding.code != "uncorrected" for finding in findings)
    if reason := progress.cut_short():
        notes.insert(0, f"Correction was ended early by {reason}. These are the draws so far.")
    if isinstance(attempt.rung, _FromMixture):
        notes.append(attempt.rung.mixture.note())
    elif attempt.flagged and method == "auto" and (obstacle := problem.obstacle_to_hmc()):
        notes.append(f"HMC could not take over from the {len(log_weights):,} independent draws: {obstacle}.")
    if sound and not evidence.reliable:
        notes.append(
            "The log evidence is unreliable, because q overlaps the posterior too little. Try a richer family."
        )
    if lost := int(torch.isneginf(log_weights).sum()):
        notes.append(
            f"{lost:,} of {len(log_weights):,} proposals had a NaN or infinite density, and were rejected."
        )
    diagnostics = verdict(
        findings + [Finding("correction", note, kind="note") for note in notes if note],
        tail,
        acceptance,
        correction=draws.method,
        ess=float(found.ess),
        r_hat=float(found.r_hat),
        divergences=float(found.divergences) if isinstance(draws, HamiltonianDraws) else None,
        modes=1 + len(problem.other_modes),
    )
    return Corrected(_stored(draws), replace(evidence, reliable=evidence.reliable and sound), diagnostics)


def _evidence(weighed: Evidence, draws: Draws) -> Evidence:
    """That of the proposals, with the estimate of a bridge to HMC's draws if it is the better."""
    if draws.weights is not None or draws.evidence is None:
        return weighed
    estimate, error = map(float, draws.evidence)
    if not error < (weighed.standard_error if weighed.reliable else _USABLE_BRIDGE):
        return weighed
    return replace(weighed, estimate=estimate, standard_error=error, reliable=error < _RELIABLE_BRIDGE)


def _stored(draws: Draws) -> Chains:
    if isinstance(draws, UncorrectedDraws):
        return uncorrected_chains(draws.points[:, 0])
    if isinstance(draws, MetropolisDraws):
        return replace(draws.chains, method=draws.method)
    assert isinstance(draws, HamiltonianDraws)
    return Chains(
        draws.method,
        draws.states[:, :, 0],
        draws.acceptance[..., 0],
        divergences=float(draws.precision.divergences),
        step_size=float(draws.step_size),
        duration=float(draws.duration),
        diverged=draws.diverged[..., 0],
    )


@torch.no_grad()
def more_draws(problem: SharedProblem, chains: Chains, count: int, noise: Noise) -> Tensor:
    """At least `count` more, made as these were."""
    if chains.index is not None:
        mixture = fit_mixture(problem, noise) if chains.method == "mixture" else None
        if chains.method == "mixture" and not mixture:  # q alone could miss a mode
            return chains.draws.flatten(0, 1)[noise.integers(chains.acceptance.numel(), (count,))]
        points, log_weights = Metropolis((mixture or problem).propose, problem.budget()).weigh(count, noise)
        return independent_chains(points[:, 0], log_weights[:, 0], noise).draws.flatten(0, 1)
    budget, states = problem.budget(for_hmc=True), chains.points[:, :, None]
    sampler = problem.sampler(states[-1], noise, 2 * count)
    sampler.refit(states)  # the map that they ran behind is not stored
    sampler.tune(12, 0.8, 32)
    sampler.settle(budget.most_calls)
    sampler.step_size = sampler.step_size.clamp_max(chains.step_size)
    return sampler.run(math.ceil(count / states.shape[1])).states.flatten(0, 2)
