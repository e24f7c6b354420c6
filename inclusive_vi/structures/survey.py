"""An encoder's own answers on many rows, for the evidence of a table and for the verdict on the encoder."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from inclusive_vi.checks.draws import SelfWeighedDraws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import FREE
from inclusive_vi.checks.verdict import flagged
from inclusive_vi.estimators.evidence import Evidence
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.policy import POLICY
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.importance import Importance, stays
from inclusive_vi.sampling.ladder import climb
from inclusive_vi.structures.unit_ladder import unit_policy
from inclusive_vi.structures.unit_problem import RowDensity, UnitProblem, row_width

_MOST_POOR, _MOST_SIMULATIONS = 0.01, 512


def some_rows(approximation: Approximation, rows: Rows, most: int, terms: int, noise: Noise) -> Batch:
    """All rows, or as many random ones as `most` and a budget of `terms` numbers for each draw allow."""
    if approximation.target.schema.simulations:  # their total evidence is of no interest
        most = min(most, _MOST_SIMULATIONS)
    count = max(16, min(most, terms // row_width(approximation.target)))
    return (
        rows.take() if rows.count <= count else rows.take(noise.permutation(rows.count)[:count].sort().values)
    )


class Survey:
    """Figures for each row of a batch, and a few draws of each, "own" and "corrected": (rows, draws, size)."""

    def __init__(
        self, approximation: Approximation, batch: Batch, proposals: int, noise: Noise, draws: int = 1
    ) -> None:
        self.order = approximation.objective.order
        policy = replace(
            unit_policy(approximation.target, "none", encoder_trusted=True), largest_error=math.inf
        )
        problem = UnitProblem(approximation, batch, policy, RowDensity(approximation.target, compiles=False))
        found: dict[str, list[Tensor]] = defaultdict(list)
        for attempt in climb(problem, [Importance(proposals, "none")], FREE, noise):
            own = attempt.draws
            assert isinstance(own, SelfWeighedDraws)
            weights, (gaps, errors) = own.corrected.weights, own.gaps
            powered = Weights(self.order * weights.log)
            uneven = [finding for finding in attempt.findings if finding.code == "weights"]
            figures = {
                "evidence": weights.log_mean,
                "evidence_error": weights.log_mean_error,
                "lower": weights.log.mean(0),
                "lower_error": weights.log.std(0) / proposals**0.5,
                "upper": powered.log_mean / self.order,
                "upper_error": powered.log_mean_error / self.order,
                "upper_poor": powered.effective_size < 0.1 * proposals,
                "reliability": (weights.effective_size / proposals).clamp_max(1.0),
                "acceptance": (stays(weights.log, noise) > 0).sum(0) / (0.9 * proposals),
                "poor": flagged(uneven, own.problem.everywhere(False)),
                "squared_error": (gaps.square() - errors.square()).transpose(0, 1).flatten(1),
                "flagged": attempt.flagged,
                "own": own.pool(draws, noise).transpose(0, 1),
                "corrected": own.corrected.pool(draws, noise).transpose(0, 1),
            }
            if problem.space.continuous_size:
                figures["pareto_k"] = own.pareto_k
            for name, value in figures.items():
                found[name].append(value.clone())
        self.figures = {name: torch.cat(values) for name, values in found.items()}
        self.rows = len(self.figures["poor"])

    def mean(self, name: str) -> float:
        return float(self.figures[name].double().mean())

    def median(self, name: str) -> float:
        return float(self.figures[name].median()) if name in self.figures else math.nan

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

    def finding(self, part: str) -> Finding:
        """On the encoder alone. An error too small for any one row to show adds up over many."""
        usable = self.figures["squared_error"][~self.figures["poor"]]
        error, share = float(usable.mean(0).max().clamp_min(0).sqrt()), self.mean("flagged")
        text = (
            f"Of {self.rows:,} {part} rows, {share:.1%} are flagged without correction. The median reliability is "
            f"{self.median('reliability'):.2f}."
        )
        if math.isfinite(error):
            text += f" The encoder's means or sds are typically off by {error:.2f} sd."
        if share <= POLICY.most_flagged and error <= POLICY.tolerance:
            return Finding("encoder", text, kind="note")
        return Finding("encoder", text)


def overfitting(training: Survey, held_out: Survey) -> Iterator[Finding]:
    seen, unseen = training.figures["evidence"].double(), held_out.figures["evidence"].double()
    if min(len(seen), len(unseen)) < 2:
        return
    gap, error = (
        float(seen.mean() - unseen.mean()),
        (seen.var() / len(seen) + unseen.var() / len(unseen)).sqrt(),
    )
    if gap > max(1.0, 4 * float(error)):
        text = (
            f"Held-out rows score {gap:.1f} nats below training rows, so the fit may have overfitted. If "
            "test_log_likelihood peaked during training, lower max_steps or use a smaller model."
        )
        yield Finding("overfitting", text, kind="note")
