"""The whole ladder on a few rows: which correction can be trusted, and whether the encoder loses modes."""

import math
from typing import NamedTuple

import torch

from inclusive_vi.checks.draws import WeightedDraws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import OF_DENSITY, OF_DRAWS, OF_MODEL, examine
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.simulated import disagreement, fresh_pairs
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.annealed_mixture import lost_mass
from inclusive_vi.sampling.answers import Answers, infer
from inclusive_vi.sampling.importance import Importance
from inclusive_vi.structures.survey import some_rows
from inclusive_vi.structures.unit_ladder import can_weigh_modes, unit_policy, unit_rungs
from inclusive_vi.structures.unit_problem import UnitProblem

SEARCHED_ROWS = 8  # by annealing, for modes that the encoder misses
_TRIED_ROWS, _TRIED_TERMS = 40, 2**12
_VALIDATED_ROWS, _VALIDATED_DRAWS = 256, 32
_SIMULATED_ROWS, _MOST_MISSED = 512, 0.02


class Trial(NamedTuple):
    """`sound` is whether the weights can be believed where they look even."""

    findings: list[Finding]
    trusted_with: str | None
    loses_mass: bool
    sound: bool


def try_encoder(
    parts: Approximation, dataset: Dataset, surveyed: list[Finding], method: str, noise: Noise
) -> Trial:
    """`surveyed` is what many rows showed of the encoder alone. Unless the fit's correction is `auto` or `hmc`, an
    encoder that has failed there is not tried by anything dearer than weights."""
    target, rows, rough = parts.target, dataset.train, any(finding.is_problem for finding in surveyed)
    policy, cheaply = unit_policy(target, "auto"), rough and method in ("none", "imh")
    problem = UnitProblem(parts, some_rows(parts, rows, _VALIDATED_ROWS, 2**17, noise), policy)
    findings = _of_model(problem, noise)
    if mismatch := disagreement(target, rows, noise):
        findings.append(Finding("simulator", mismatch, kind="fault"))
    lost = None if cheaply else _lost_modes(problem, rows, noise)
    findings += [lost] if lost else []
    loses_mass, trusted_with = bool(lost and lost.is_problem), None
    if not any(finding.kind == "fault" for finding in findings):
        batch = some_rows(parts, dataset.test or rows, _TRIED_ROWS, _TRIED_TERMS, noise)
        rungs = unit_rungs(target, "auto", loses_mass=loses_mass)
        rungs = [rung for rung in rungs if isinstance(rung, Importance) or not cheaply]
        tried = infer(
            UnitProblem(parts, batch, policy, problem.density), rungs, [*OF_DENSITY, *OF_DRAWS], 0, noise
        )
        served = {rung for rung, flagged in zip(tried.correction, tried.flagged, strict=True) if not flagged}
        if (share := float(tried.flagged.double().mean())) > policy.most_flagged and not cheaply:
            findings += _common_problems(tried, share)
            loses_mass |= any(finding.code == "far_mass" and finding.is_problem for finding in findings)
        elif share > policy.most_flagged:
            findings.append(
                Finding("correction", "Weights alone cannot correct it. Predict with correct='auto'.")
            )
        elif rough or loses_mass:
            trusted_with = "importance" if served <= {"none", "importance"} else "auto"
            trusted_with = "hmc" if served == {"hmc"} else trusted_with
            text = (
                "The encoder alone is not exact enough, but corrected predictions can be trusted: correct='auto' "
                f"flags {share:.1%} of {len(tried.flagged)} rows tried."
            )
            findings.insert(0, Finding("correction", text))
        else:
            trusted_with = "none"
    sound = not (loses_mass or any(finding.kind == "fault" for finding in findings))
    if rough:
        richer = "a wider network" if target.space.discrete else "FlowEncoder"
        advice = f"For a better encoder try more rows, more updates, fewer latents or {richer}."
        surveyed = [*surveyed, Finding("encoder", advice, kind="note")]
    return Trial(findings + surveyed, trusted_with, loses_mass, sound)


def _of_model(problem: UnitProblem, noise: Noise) -> list[Finding]:
    """Only draws with weight are tried: the others are rejected anyway."""
    points, log_weights = problem.propose(_VALIDATED_DRAWS, noise)
    if not len(usable := log_weights.isfinite().any(0).nonzero()[:, 0]):
        return []
    problem = problem.select(usable)
    return examine(
        problem,
        WeightedDraws(problem, "importance", points[:, usable], log_weights[:, usable]),
        OF_MODEL,
        noise,
    )


def _common_problems(tried: Answers, share: float) -> list[Finding]:
    """The first of each kind. None of them is about one row alone, since too many rows are flagged."""
    first = {
        finding.code: finding._replace(units=None)
        for finding in reversed(tried.findings)
        if finding.is_problem
    }
    text = (
        f"Corrected predictions cannot all be trusted: correct='auto' flags {share:.1%} of {len(tried.flagged)} rows "
        "tried. Do not use the flagged rows."
    )
    return [Finding("correction", text), *first.values()]


def _lost_modes(problem: UnitProblem, rows: Rows, noise: Noise) -> Finding | None:
    """Weights cannot show a mode that the encoder never visits. But the latents behind a simulated row are an
    exact draw of its posterior, and annealing from the prior owes nothing to the encoder."""
    parts, policy, missed = problem.approximation, problem.policy, 0.0
    pairs = (
        fresh_pairs(parts.target, rows, _SIMULATED_ROWS, noise) if parts.objective.draws_from_family else None
    )
    suspects = torch.arange(min(SEARCHED_ROWS, problem.units), device=noise.device)
    if pairs is not None:
        truth, problem = pairs[0][None], UnitProblem(parts, pairs[1], policy, problem.density)
        found = infer(problem, [Importance(policy.proposals[0])], (), 0, noise)
        surplus = (problem(truth) - problem.q.log_prob(truth))[0] - found.log_evidence
        surplus = surplus.nan_to_num(-math.inf).masked_fill(found.reliability < 0.1, -math.inf)
        missed = float((surplus > math.log(policy.proposals[0])).double().mean())
        suspects = surplus.argsort(descending=True)[:SEARCHED_ROWS]
        suspects = suspects[surplus[suspects] > math.log(policy.proposals[0] / 4)]
    elif not can_weigh_modes(parts.target):
        reason = (
            "the model cannot simulate, and its latents are too many or discrete for annealing to weigh modes"
        )
        return Finding("lost_modes", reason, kind="skipped")
    if missed > _MOST_MISSED:
        found_by = f"On {missed:.0%} of rows simulated from the model, the encoder misses the latents that made the row"
    elif (
        can_weigh_modes(parts.target)
        and len(suspects)
        and (lost := lost_mass(problem.select(suspects), noise)) > policy.most_lost_mass
    ):
        found_by = f"Annealing from the prior finds {lost:.0%} of a row's posterior where the encoder has almost none"
    else:
        return None
    return Finding(
        "lost_modes",
        f"{found_by}, and the reliability does not show it: it may have lost a mode. correct='auto' therefore anneals "
        "every row from the prior. FlowEncoder, trained for longer by MSC or RWS, may cover the modes.",
    )
