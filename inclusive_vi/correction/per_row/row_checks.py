"""The evidence of a table of per-row latents, and the verdict on its encoder."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.correction.chain_checks import TOLERANCE
from inclusive_vi.correction.per_row.row_hamiltonian import obstacle_to_hmc
from inclusive_vi.correction.per_row.row_inference import row_width, weighted_blocks
from inclusive_vi.correction.support_check import row_support_complaints
from inclusive_vi.estimators.evidence import Evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.row_prior import simulate_rows
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise

PROPOSALS = 256
_MOST_FLAGGED, _MOST_POOR, _MOST_MISSED = 0.05, 0.01, 0.02
_SIMULATED_ROWS = 256
_ROWS_BY_HMC, _TERMS_BY_HMC = 40, 2**14
_VALIDATED_ROWS, _VALIDATED_DRAWS = 256, 32


def some_rows(approximation: Approximation, rows: Rows, most: int, terms: int, noise: Noise) -> Batch:
    """All rows, or as many random ones as `most` and a budget of `terms` numbers for each draw allow."""
    count = max(16, min(most, terms // row_width(approximation.target)))
    return (
        rows.take() if rows.count <= count else rows.take(noise.permutation(rows.count)[:count].sort().values)
    )


class Survey:
    """Figures for each row of a batch, and a few draws of each: (rows, draws, size)."""

    def __init__(
        self,
        approximation: Approximation,
        batch: Batch,
        proposals: int,
        noise: Noise,
        draws: int = 1,
        correct: str = "none",
    ) -> None:
        self.order, self.proposals = approximation.objective.order, proposals
        found: dict[str, list[Tensor]] = defaultdict(list)
        for block in weighted_blocks(approximation, batch, proposals, noise):
            weights, powered = block.weights, Weights(self.order * block.weights.log)
            figures = {
                "evidence": weights.log_mean,
                "evidence_error": weights.log_mean_error,
                "lower": weights.log.mean(0),
                "lower_error": weights.log.std(0) / proposals**0.5,
                "upper": powered.log_mean / self.order,
                "upper_error": powered.log_mean_error / self.order,
                "upper_poor": powered.effective_size < 0.1 * proposals,
                "reliability": block.reliability,
                "acceptance": block.acceptance,
                "poor": block.poor,
                "squared_error": block.squared_error,
                "flagged": block.flagged("none"),
                "own": block.draws(draws, "none").transpose(0, 1),
                "corrected": block.draws(draws, correct).transpose(0, 1),
            }
            if not block.space.discrete:
                figures["pareto_k"] = pareto_k(weights.log)
            for name, value in figures.items():
                found[name].append(value.clone())
        self.figures = {name: torch.cat(values) for name, values in found.items()}
        self.rows = len(self.figures["poor"])

    def mean(self, name: str) -> float:
        return float(self.figures[name].double().mean())

    def median(self, name: str) -> float:
        return float(self.figures[name].median()) if name in self.figures else math.nan

    @property
    def typical_error(self) -> float:
        """The root mean square error, in sds, of the encoder's worst mean or sd, over usable rows."""
        usable = self.figures["squared_error"][~self.figures["poor"]]
        return float(usable.mean(0).max().clamp_min(0).sqrt())

    def _total(self, name: str, values: Tensor, rows: int) -> tuple[float, float]:
        """Over a table of this many rows, with the error of the draws and of the choice of rows."""
        variance = float(self.figures[f"{name}_error"].double().square().mean())
        if rows > self.rows:
            sampled = self.rows / rows  # the spread between rows holds the draws' own error too
            variance = sampled * variance + (1 - sampled) * float(values.double().var())
        return rows * float(values.double().mean()), rows * (variance / self.rows) ** 0.5

    def evidence(self, rows: int) -> Evidence:
        figures = self.figures
        # A log mean is low by half its variance. Unlike the error, that adds up in proportion to the rows.
        bias = torch.where(figures["poor"], 0.0, figures["evidence_error"].square() / 2)
        estimate, error = self._total("evidence", figures["evidence"] + bias, rows)
        lower, lower_error = self._total("lower", figures["lower"], rows)
        upper, upper_error = self._total("upper", figures["upper"], rows)
        supported, reliable = (self.mean(name) <= _MOST_POOR for name in ("upper_poor", "poor"))
        reliable &= math.isfinite(estimate)
        return Evidence(
            estimate, error, lower, upper, lower_error, upper_error, supported, reliable, self.order
        )


def missed_share(approximation: Approximation, batch: Batch, noise: Noise) -> float | None:
    """How often a simulated row passes as reliable although its true latents outweigh all its proposals.

    Weights cannot show a mode that the encoder never visits, but the latents behind a simulated row are an
    exact draw from its posterior. None where the model cannot simulate or the approximation has no density.
    """
    target, family = approximation.target, approximation.family
    if not (target.model.defines("simulate") and approximation.objective.draws_from_family):
        return None
    index = noise.integers(count_rows(batch), (_SIMULATED_ROWS,))
    truth, simulated = simulate_rows(target, {name: tensor[index] for name, tensor in batch.items()}, noise)
    log_weight = (target.log_density(truth[None], simulated) - family(simulated).log_prob(truth[None]))[0]
    blocks = weighted_blocks(approximation, simulated, PROPOSALS, noise)
    totals = torch.cat([block.weights.log.logsumexp(0).masked_fill(block.poor, math.inf) for block in blocks])
    return float((log_weight > totals).double().mean())


def stray_draws(approximation: Approximation, batch: Batch, noise: Noise) -> tuple[list[str], list[str]]:
    """Problems and notes on the supports. Only draws with weight are tried: the others are rejected anyway."""
    some = {name: tensor[:_VALIDATED_ROWS] for name, tensor in batch.items()}
    block = next(weighted_blocks(approximation, some, _VALIDATED_DRAWS, noise))
    usable = block.weights.log.isfinite().any(0)
    if not usable.any():
        return [], []
    rows = {name: tensor[usable] for name, tensor in block.batch.items()}
    draws = block.draws(_VALIDATED_DRAWS, "importance")[:, usable]
    return row_support_complaints(approximation.target, rows, draws)


def diagnose(surveys: dict[str, Survey], missed: float | None, discrete: bool) -> Diagnostics:
    """`surveys` has "training" rows, and "held-out" ones if there are any."""
    problems: list[str] = []
    notes: list[str] = []
    for part, survey in surveys.items():
        error, flagged = survey.typical_error, survey.mean("flagged")
        finding = (
            f"Of {survey.rows:,} {part} rows, {flagged:.1%} are flagged, and {survey.mean('poor'):.1%} with "
            f"correction. The median reliability is {survey.median('reliability'):.2f}."
        )
        if math.isfinite(error):
            finding += f" The encoder's means or sds are typically off by {error:.2f} sd."
        (notes if flagged <= _MOST_FLAGGED and error <= TOLERANCE else problems).append(finding)
    if problems:
        richer = "a wider network" if discrete else "FlowEncoder"
        problems.append(f"For a better encoder try more rows, more updates, fewer latents or {richer}.")
    if "held-out" in surveys:
        notes += _overfitting(surveys["training"], surveys["held-out"])
    if missed is None:
        notes.append(
            "The weights cannot show a mode that the encoder never visits, and no simulation checked."
        )
    elif loses_mass(missed):
        problems.append(
            f"On {missed:.0%} of rows simulated from the model, the encoder misses the latents that made "
            "the row, and the reliability does not show it: it may have lost a mode. Train with RWS or MSC"
            + ("." if discrete else ", and FlowEncoder.")
        )
    training = surveys["training"]
    return Diagnostics(
        not problems, training.median("pareto_k"), training.mean("acceptance"), problems + notes
    )


def judge_correction(
    approximation: Approximation, surveys: dict[str, Survey], rows: Rows | None, noise: Noise
) -> tuple[str | None, str]:
    """The cheapest correction that flags few rows, if one does, and a sentence on it. HMC is tried on `rows`."""
    method, flagged = "importance", max(survey.mean("poor") for survey in surveys.values())
    count, advice = "the", "Raise proposals, and do not use the flagged rows."
    if flagged > _MOST_FLAGGED and not obstacle_to_hmc(approximation.target):
        advice = "Try correct='hmc'."
        if rows is not None:
            batch = some_rows(approximation, rows, _ROWS_BY_HMC, _TERMS_BY_HMC, noise)
            blocks = weighted_blocks(approximation, batch, 1, noise)
            method, flagged = (
                "hmc",
                float(torch.cat([block.flagged("hmc") for block in blocks]).double().mean()),
            )
            count, advice = (
                f"{count_rows(batch)}",
                "Do not use the flagged rows, which may have several modes.",
            )
    finding = f"correct='{method}' flags {flagged:.1%} of {count} rows tried"
    if flagged <= _MOST_FLAGGED:
        return (
            method,
            f"The encoder alone is not exact enough, but corrected predictions can be trusted: {finding}.",
        )
    return None, f"Corrected predictions cannot all be trusted either: {finding}. {advice}"


def _overfitting(training: Survey, held_out: Survey) -> list[str]:
    seen, unseen = training.figures["evidence"].double(), held_out.figures["evidence"].double()
    if min(len(seen), len(unseen)) < 2:
        return []
    gap, error = (
        float(seen.mean() - unseen.mean()),
        (seen.var() / len(seen) + unseen.var() / len(unseen)).sqrt(),
    )
    if not gap > max(1.0, 4 * float(error)):
        return []
    return [
        f"Held-out rows score {gap:.1f} nats below training rows, so the fit may have overfitted. If "
        "test_log_likelihood peaked during training, lower max_steps or use a smaller model."
    ]


def loses_mass(missed: float | None) -> bool:
    return missed is not None and missed > _MOST_MISSED
