"""From a trained approximation of shared latents to corrected draws, the evidence and a verdict."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.correction.budget import plan_budget
from inclusive_vi.correction.chain_checks import ChainCheck, check_chains, own_draw_problems
from inclusive_vi.correction.hamiltonian import HamiltonianSampler
from inclusive_vi.correction.mixture_proposal import Mixture, fit_mixture
from inclusive_vi.correction.rounding_check import rounding_problems
from inclusive_vi.correction.tail_check import tail_problems
from inclusive_vi.correction.until_sure import sample_until_sure
from inclusive_vi.correction.wall_check import spike_problems
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.estimators.bridge import bridge_evidence
from inclusive_vi.estimators.chains import CHAINS, Chains, independent_chains, uncorrected_chains
from inclusive_vi.estimators.evidence import PARETO_LIMIT, Evidence, importance_evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Transported
from inclusive_vi.modelling.cost import count_cost
from inclusive_vi.modelling.long_table_density import guide_for
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_PARETO_FOR_IMH = 0.6  # stricter than the limit of trust, because HMC is there to take over
_WORTH_COMPILING = 3e-5  # nominal seconds for a draw, at which the first weighing repays it
_BRIEF_DRAWS = 2048
_HOPELESS_SHARE = 10  # times fewer calls, where no length of run would be trusted
_MOST_SAVING = 4  # of a guide, since each move still reads all rows once
_CONFIRMING_MOVES, _CALLS_TO_SPARE, _MOST_UNSEEN_VARIANCE = 32, 4000, 0.04
_NUMBERS_AT_ONCE = 2**20  # a density makes several copies of the draws it is given


class Corrected(NamedTuple):
    chains: Chains
    evidence: Evidence
    diagnostics: Diagnostics


class Corrector:
    """Independent Metropolis first, from a mixture where the posterior needs one; HMC where that fails a check."""

    def __init__(self, approximation: Approximation, rows: Rows, noise: Noise) -> None:
        self.approximation, self.rows, self.noise = approximation, rows, noise
        self.target = target = approximation.target
        self.density = FullDensity(target, rows)
        self.mixture: Mixture | None = None  # while it proposes in q's place
        self.rounding: list[str] = []
        with torch.no_grad():
            point = approximation.family().sample(noise.normal((64, approximation.family.noise_size)))
            point = point[self.density(point).argmax()] if rows.count <= 2**13 else point[0]
        self.point, self.cost = point, count_cost(target, rows, point)
        target.widest = self.cost.widest  # which a loaded fit has not counted yet
        self._plan(compiling=self.cost.per_draw > _WORTH_COMPILING)

    def _plan(self, compiling: bool, guide: FullDensity | None = None) -> None:
        compiled = self.density.compile(self.point[None]) if compiling else None
        self.budget = plan_budget(self.cost, self.target.space.size, compiled.seconds if compiled else None)
        if guide is not None:
            saving = min(_MOST_SAVING, self.rows.count // guide.rows.count)
            self.budget = replace(self.budget, most_calls=saving * self.budget.most_calls)

    @torch.no_grad()
    @progress.keeping_draws()
    def run(self, method: str) -> Corrected:
        if method == "auto" and self.budget.affords_hmc and (mixture := self._fit_mixture()):
            chains, evidence, diagnostics = self._run("imh")
            if diagnostics.trusted or self.rounding:
                messages = diagnostics.messages + mixture.notes()
                diagnostics = replace(diagnostics, correction="mixture", messages=messages)
                return Corrected(replace(chains, method="mixture"), evidence, diagnostics)
            self.mixture = None
        return self._run(method)

    def _fit_mixture(self) -> Mixture | None:
        self.mixture = fit_mixture(self.approximation, self.density, self.budget.first_draws, self.noise)
        return self.mixture

    def _run(self, method: str) -> Corrected:
        obstacle = self._obstacle_to_hmc()
        if method == "hmc" and obstacle:
            raise InclusiveVIError(f"Correction by HMC cannot run: {obstacle}. Set correction to 'auto'.")
        may_use_hmc = method in ("auto", "hmc") and not obstacle
        by_hmc = method == "hmc" or (may_use_hmc and self.approximation.family.suits_hmc)
        progress.stage("Weighing draws")
        points, log_weights, independent, check = self._independent(
            briefly=by_hmc, last_resort=not may_use_hmc
        )
        tail, flat = float(pareto_k(log_weights)), Weights(log_weights).nearly_flat
        acceptance = float(independent.acceptance.mean())
        evidence = importance_evidence(log_weights, self.approximation.objective.order)
        chains, notes = independent, []
        self.rounding = rounding_problems(self.density, chains.draws.flatten(0, 1), self.noise)
        may_use_hmc &= not self.rounding  # no sampler can mend the density
        problems = self.rounding + (self._weight_problems(log_weights, tail) or check.problems)
        missed_tails = [] if problems or by_hmc else self._tail_problems(chains, evidence, check)
        problems = problems or missed_tails
        doubtful = by_hmc or problems or (tail > _PARETO_FOR_IMH and not flat)
        if may_use_hmc and (doubtful or not (flat or self._confirmed(chains, log_weights))):
            if not by_hmc:
                notes.append(
                    f"Independent proposals from q were not enough (acceptance {acceptance:.0%}, k-hat {tail:.2f}), "
                    "so the draws were corrected by HMC."
                )
                logger.info(notes[-1].replace("were corrected", "are being corrected"))
            progress.stage("Correcting by HMC")
            guide = guide_for(self.density, points)
            self._plan(compiling=True, guide=guide)
            start = self._starts(points, log_weights)
            walled = torch.isneginf(log_weights).any()
            spikes = spike_problems(self.density, chains.draws.flatten(0, 1)) if walled else []
            most_calls = self.budget.most_calls // (_HOPELESS_SHARE if spikes else 1)
            del points, independent, chains  # with thousands of latents, as large as all that HMC keeps
            sampler = HamiltonianSampler(
                self.density, self._whitener(), start, self.noise, self.budget.capacity, guide
            )
            chains, check = sample_until_sure(sampler, most_calls, self.budget.spare_calls)
            sampler.discard()
            progress.stage("Checking")
            evidence = self._bridged(evidence, log_weights, chains, check, sampler)
            self.rounding = rounding_problems(self.density, chains.draws.flatten(0, 1), self.noise)
            problems = self.rounding + spikes + check.problems
            problems += self._tail_problems(
                chains,
                evidence,
                check,
                8 if missed_tails else 1,
                sampler.walk,
            )
        elif problems and obstacle and method == "auto":
            notes.append(f"HMC could not take over from the {len(points):,} independent draws: {obstacle}.")
        if reason := progress.cut_short():
            notes.insert(0, f"Correction was ended early by {reason}. These are the draws so far.")
        if check.marked and not problems:
            notes.append(_heavy_note([self.target.results.names[index] for index in check.marked]))
        evidence = replace(evidence, reliable=evidence.reliable and not problems)
        if method == "none":
            chains = uncorrected_chains(points)
            problems = problems or own_draw_problems(chains, independent, self.target.results)
        if not evidence.reliable and not problems:
            notes.append(
                "The log evidence is unreliable, because q overlaps the posterior too little. Try a richer family."
            )
        if lost := int(torch.isneginf(log_weights).sum()):
            notes.append(
                f"{lost:,} of {len(log_weights):,} proposals had a NaN or infinite density, and were rejected."
            )
        diagnostics = Diagnostics(
            trusted=not problems,
            pareto_k=tail,
            acceptance=acceptance,
            messages=problems + notes,
            correction=chains.method,
            ess=check.ess,
            r_hat=check.r_hat,
            divergences=chains.divergences if chains.method == "hmc" else None,
            modes=1 + len(self.approximation.other_modes),
        )
        return Corrected(chains, evidence, diagnostics)

    @torch.no_grad()
    def extend(self, chains: Chains, count: int) -> Tensor:
        """At least `count` more draws, made as these were."""
        if chains.method == "mixture" and not self._fit_mixture():  # q alone could miss a mode
            return chains.draws.flatten(0, 1)[self.noise.integers(chains.acceptance.numel(), (count,))]
        if chains.method != "hmc":
            return independent_chains(*self._propose(count), self.noise).draws.flatten(0, 1)
        self._plan(compiling=True)
        sampler = HamiltonianSampler(self.density, self._whitener(), chains.points[-1], self.noise, 2 * count)
        sampler.refit(chains.points)  # the map that they ran behind is not stored
        sampler.tune(12, 0.8, 32)
        sampler.settle(self.budget.most_calls)
        sampler.step_size = min(sampler.step_size, chains.step_size)
        return sampler.run(math.ceil(count / chains.points.shape[1])).draws.flatten(0, 1)

    def _propose(self, count: float) -> tuple[Tensor, Tensor]:
        count = CHAINS * math.ceil(count / CHAINS)
        return (
            self.mixture.propose(count)
            if self.mixture
            else self.approximation.propose(self.rows, count, self.noise)
        )

    def _independent(self, briefly: bool, last_resort: bool) -> tuple[Tensor, Tensor, Chains, ChainCheck]:
        """`briefly` is for draws that only start HMC off, and `last_resort` for those that it cannot replace."""
        points, log_weights = self._propose(
            min(self.budget.first_draws, _BRIEF_DRAWS if briefly else math.inf)
        )
        if not log_weights.isfinite().any():
            raise InclusiveVIError(
                "The log density was NaN or infinite at every draw from the fitted approximation. Check that each "
                "latent has its support, and lower learning_rate."
            )
        for last_try in (briefly, True):
            chains = independent_chains(points, log_weights, self.noise)
            check = check_chains(chains, self.target.results, by_quantiles=last_resort)
            wanted = len(points) * min(check.error / check.aim, 1e3) ** 2
            more = min(1.5 * wanted, self.budget.most_draws) - len(points)
            hopeless = progress.cut_short() or not (
                last_resort or pareto_k(log_weights) < PARETO_LIMIT or Weights(log_weights).nearly_flat
            )
            if (
                last_try
                or hopeless
                or wanted <= len(points)
                or more <= 0
                or wanted > 2 * self.budget.most_draws
            ):
                break
            if not self.budget.affords_hmc:
                logger.info(f"Weighing {more:,.0f} more draws on all rows, which may take some minutes.")
            extra_points, extra_weights = self._propose(more)
            points, log_weights = torch.cat([points, extra_points]), torch.cat([log_weights, extra_weights])
        return points, log_weights, chains, check

    def _weight_problems(self, log_weights: Tensor, tail: float) -> list[str]:
        weights = Weights(log_weights)
        effective = float(weights.effective_size)
        if weights.nearly_flat or (tail < PARETO_LIMIT and effective > 0.01 * len(log_weights)):
            return []
        return [
            f"q misses part of the posterior (k-hat {tail:.2f}; {len(log_weights):,} draws are worth "
            f"{effective:,.0f}). "
            "Try correction 'auto', more updates, or a richer family: FullRankGaussian, StudentT or a flow."
        ]

    def _tail_problems(
        self,
        chains: Chains,
        evidence: Evidence,
        check: ChainCheck,
        effort: int = 1,
        walk: Callable[[Tensor], Tensor] | None = None,
    ) -> list[str]:
        """More effort is for mass that an earlier look found, which a light one could miss by chance."""
        other_modes = [LocalGaussian(*mode) for mode in self.approximation.other_modes]
        count = effort * max(8, self.budget.first_draws // 50)
        return tail_problems(
            self.density,
            chains.draws.flatten(0, 1),
            other_modes,
            evidence.estimate if evidence.reliable else None,
            count,
            self.noise,
            check.heavy,
            walk,
        )

    def _confirmed(self, chains: Chains, log_weights: Tensor) -> bool:
        """Whether a short run of HMC from the draws finds nothing that q's proposals are too rare for.

        k-hat is one noisy figure, and by luck a long tail may yield no large weight at all.
        """
        q, space = self._whitener(), self.target.results
        if not self.approximation.objective.draws_from_family or self.budget.most_calls < _CALLS_TO_SPARE:
            return True
        sampler = HamiltonianSampler(
            self.density, q, chains.draws[-1], self.noise, _CONFIRMING_MOVES * CHAINS
        )
        sampler.tune(8, 1.5, 8)
        visited = sampler.run(_CONFIRMING_MOVES, sampler.calls + 12 * _CONFIRMING_MOVES).draws.flatten(0, 1)
        beyond = self.density(visited) - q.log_prob(visited) > log_weights.max()
        if not beyond.any():
            return True
        seen = space.flatten(chains.draws.flatten(0, 1))
        squares = ((space.flatten(visited[beyond]) - seen.mean(0)) / seen.std(0)).square().nan_to_num(0.0)
        return bool(squares.sum(0).max() < _MOST_UNSEEN_VARIANCE * len(visited))

    def _obstacle_to_hmc(self) -> str | None:
        if not self.target.differentiable:
            return "the model has no gradients"
        if not isinstance(self.approximation.family(), Transported):
            return "the family is not a map of noise"
        return None if self.budget.affords_hmc else "the model is too costly to evaluate"

    def _whitener(self) -> Transported:
        return self.approximation.family()

    def _starts(self, points: Tensor, log_weights: Tensor) -> Tensor:
        """For HMC: distinct, and of fair weight. A plain resample could be one point, which would blind R-hat."""
        capped = log_weights.clamp_max(log_weights[log_weights.isfinite()].quantile(0.75))
        order = (capped - (-self.noise.uniform(capped.shape).log()).log()).argsort(descending=True)
        return points[order[torch.arange(self.budget.chains) % int(log_weights.isfinite().sum())]]

    def _bridged(
        self,
        evidence: Evidence,
        log_weights: Tensor,
        chains: Chains,
        check: ChainCheck,
        sampler: HamiltonianSampler,
    ) -> Evidence:
        if check.problems or progress.cut_short():
            return evidence
        refitted, estimate, error = sampler.refitted, math.nan, math.inf
        if refitted or self.approximation.objective.draws_from_family:
            estimate, error = self._bridge(sampler.q, chains.draws, None if refitted else log_weights)
        if not error < 0.05:  # fit a Gaussian to half of the chains, and bridge from it to the others
            matched = moment_match(chains.draws[:, ::2].flatten(0, 1)).density()
            other = self._bridge(matched, chains.draws[:, 1::2], None)
            estimate, error = other if other[1] < 0.5 and not error < other[1] else (estimate, error)
        # Without overlap the bridge's error is itself an underestimate, by any amount.
        if not error < (evidence.standard_error if evidence.reliable else 0.5):
            return evidence
        return replace(evidence, estimate=estimate, standard_error=error, reliable=error < 0.15)

    def _bridge(
        self, proposal: Transported, draws: Tensor, log_weights: Tensor | None
    ) -> tuple[float, float]:
        """`log_weights` are of draws from the proposal, if some were made already."""
        count, size = min(self.budget.first_draws, 2 * _BRIEF_DRAWS), draws.shape[-1]
        at_once = max(1, _NUMBERS_AT_ONCE // size)
        if log_weights is None:
            drawn = map(proposal.draw, self.noise.normal((count, size)).split(at_once))
            log_weights = torch.cat([self.density(points) - log_q for points, log_q in drawn])
        draws = draws[:: math.ceil(draws[..., 0].numel() / count)]
        parts = draws.split(math.ceil(at_once / draws.shape[1]))
        visited = torch.cat([self.density(part) - proposal.log_prob(part) for part in parts])
        return bridge_evidence(log_weights, visited)


def _heavy_note(names: list[str]) -> str:
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
    return (
        f"The tails of {listed} are too heavy for a mean or sd to be reliable, and the summary marks them. "
        "Use their quantiles."
    )
