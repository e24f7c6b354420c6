"""The posterior of per-row latents: an encoder, which gives any row its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.correction.per_row.row_checks import (
    PROPOSALS,
    Survey,
    diagnose,
    judge_correction,
    loses_mass,
    missed_share,
    some_rows,
    stray_draws,
)
from inclusive_vi.correction.per_row.row_hamiltonian import obstacle_to_hmc
from inclusive_vi.correction.per_row.row_inference import CORRECTIONS, WeightedRows, weighted_blocks
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, suggest, warn
from inclusive_vi.estimators.evidence import UNKNOWN
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.row_support import check_row_support
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.posterior.derived_values import named_quantities, require_defined
from inclusive_vi.posterior.fit import Derived, Fit, Preview
from inclusive_vi.posterior.predictive_draws import simulate
from inclusive_vi.posterior.row_pictures import SHOWN_ROWS, row_pictures
from inclusive_vi.posterior.summary import summarise
from inclusive_vi.randomness import Noise

if TYPE_CHECKING:
    import pandas as pd

_SURVEYED_ROWS, _SURVEYED_TERMS = 8192, 2**19
_ROWS_BY_HMC = 128
_POOL_DRAWS, _POOL_NUMBERS = 4096, 2**18
_PREVIEW_PROPOSALS, _PREVIEW_ROWS, _MOST_HISTOGRAMS = 32, 128, 24
_PROPOSALS_PER_DRAW, _FEWEST_PROPOSALS = 4, 25


class PerRowFit(Fit):
    """`predict` and `sample_rows` answer for given rows, and need no training data.

    `sample` and `summary` describe the latents of a training row picked at random, the aggregate posterior,
    from a stored pool of draws. `evidence` is that of all training rows, at the learned parameters.
    """

    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        self._warn_of_lost_mass()
        return super().predict_chunks(new_data, **options)

    def sample_rows(
        self,
        new_data: Any,
        count: int = 1000,
        *,
        correct: str | bool = "none",
        proposals: int | None = None,
        seed: int | None = None,
    ) -> Values:
        """Draws of each given row's latents, (count, rows, *shape). The options are those of `predict`."""
        require_at_least(1, count=count)
        correct, proposals = self._settled_options(count, correct, proposals)
        self._warn_of_lost_mass()
        noise = self._request_noise(seed, "rows")
        pieces, flagged = [], 0
        with torch.no_grad():
            for _, batch in self._new_batches(new_data):
                for block in self._blocks(batch, proposals, noise):
                    pieces.append(block.draws(count, correct).clone())
                    flagged += int(block.flagged(correct).sum())
        points = torch.cat(pieces, 1)
        if flagged:
            warn(f"The draws of {flagged:,} of {points.shape[1]:,} rows are unreliable; predict flags them.")
        return self.target.space.constrain(points)

    def summary(
        self, function: Derived | None = None, *, original_units: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        if original_units:
            raise InclusiveVIError("original_units is for a regression's coefficients, not per-row latents.")
        space, pool = self.target.space, self._pool(correct=True)
        names, values = space.names, space.flatten(pool).double()
        if function is not None:
            names, values = named_quantities(function, space, pool.double())
            require_defined(values.isfinite().all(-1))
        by_row = values.mean(1)  # a row's draws are not independent draws of the aggregate
        error = by_row.std(0) / len(by_row) ** 0.5 if len(by_row) > 1 else by_row[0] * math.nan
        return summarise(names, values.flatten(0, 1), by_row.mean(0), error, interval)

    def simulate(self, batch: Batch, count: int, noise: Noise, start: int = 0) -> Tensor:
        """Each row anew, from the latents that its own observation suggests."""
        method, proposals = self._settled_options(count, self._method, None)
        points = torch.cat([block.draws(count, method) for block in self._blocks(batch, proposals, noise)], 1)
        return simulate(self.target, self.target.space.constrain(points), batch, noise)

    @torch.no_grad()
    def preview(self) -> Preview:
        parts, space, rows = self.approximation, self.target.space, self.dataset.train
        batch = some_rows(parts, rows, _PREVIEW_ROWS, _SURVEYED_TERMS, self.noise("glance"))
        survey = Survey(parts, batch, _PREVIEW_PROPOSALS, self.noise("glance", self.record.updates))
        evidence = survey.evidence(rows.count)
        scalars = {"log_evidence": evidence.estimate, "elbo": evidence.lower, "cubo": evidence.upper}
        scalars["reliability"] = survey.median("reliability")
        if not space.discrete:
            scalars["pareto_k"] = survey.median("pareto_k")
        values = space.flatten(survey.figures["own"][:, 0])
        return Preview(
            scalars, dict(zip(space.names[:_MOST_HISTOGRAMS], values.mT, strict=False)), self.pictures()
        )

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, None]:
        """Each row's log evidence, by importance sampling: a lower bound in expectation."""
        proposals = PROPOSALS if self.results else _PREVIEW_PROPOSALS
        # Seeded by the rows themselves, so that a score is repeatable and batches do not share noise.
        noise = self.noise("score", repr([float(tensor.double().sum()) for tensor in batch.values()]))
        return torch.cat([block.weights.log_mean for block in self._blocks(batch, proposals, noise)]), None

    @torch.no_grad()
    def pictures(self) -> list[Picture]:
        rows, noise, batch = self.dataset.test or self.dataset.train, self.noise("pictures"), None
        if rows.count:
            batch = rows.take(slice(0, SHOWN_ROWS))
            points = WeightedRows(self.approximation, batch, 1, noise).points[0]
        else:
            points = self._pool(correct=False)[:SHOWN_ROWS, 0]
        return row_pictures(self.target, self.dataset.layout, batch, points, noise)

    def _warn_of_lost_mass(self) -> None:
        if self.results.get("loses_mass"):
            warn("The encoder misses part of some posteriors, and flags cannot show it. See diagnostics().")

    @property
    def _method(self) -> str:
        """What corrects the draws of `sample` and `summary`."""
        usable = self.correction in CORRECTIONS and not (
            self.correction == "hmc" and obstacle_to_hmc(self.target)
        )
        return self.correction if usable else "importance"

    def _settled_options(self, draws: int, correct: Any, proposals: int | None) -> tuple[str, int]:
        require_at_least(0, draws=draws)
        require_at_least(_FEWEST_PROPOSALS, proposals=proposals)
        if correct is None or isinstance(correct, bool):
            correct = "importance" if correct else "none"
        require_choice("correct", correct, CORRECTIONS)
        if correct == "hmc" and (obstacle := obstacle_to_hmc(self.target)):
            raise InclusiveVIError(f"Correction by HMC cannot run: {obstacle}. Use correct='importance'.")
        wanted = draws * (1 if correct in ("none", "hmc") else _PROPOSALS_PER_DRAW)
        if proposals is not None and proposals < draws:
            raise InclusiveVIError(
                f"{draws:,} draws cannot come from {proposals:,} proposals. Raise proposals."
            )
        return correct, proposals or max(PROPOSALS, wanted)

    def _blocks(self, batch: Batch, proposals: int, noise: Noise) -> Iterator[WeightedRows]:
        try:
            yield from weighted_blocks(self.approximation, batch, proposals, noise)
        except KeyError as error:
            if error.args[0] not in self.target.schema.shapes:
                raise
            raise InclusiveVIError(f"The new data lacks {error}, which the model was fitted with.") from None

    def _checked(self, tensors: Batch) -> Batch:
        """The observations are needed here, and a table's target, often a mere label, may be absent."""
        observed, shapes = self.model.observed, self.target.schema.shapes
        if observed in shapes and observed not in tensors:
            column = getattr(self.dataset.layout, "target_column", None) if observed == "y" else None
            raise InclusiveVIError(
                f"The new data lacks '{column or observed}', from which each row's latents are inferred."
            )
        absent = {}
        if "y" in shapes and "y" not in tensors:
            absent["y"] = torch.zeros((Rows(tensors).count, *shapes["y"]))
        batch = super()._checked(tensors | absent)
        check_row_support(self.target, batch, self.approximation.dtype)
        for name in getattr(self.approximation.family, "inputs", ()):
            if not batch[name].isfinite().all():
                raise InclusiveVIError(f"'{name}' has a missing or infinite value. Drop or fill such rows.")
        return {name: tensor for name, tensor in batch.items() if name not in absent}

    def _predict(self, batch: Batch, noise: Noise, **options: Any) -> dict[str, Any]:
        known = {"draws": 0, "correct": "none", "proposals": None}
        for name in options.keys() - known.keys():
            raise InclusiveVIError(f"predict has no option '{name}'. {suggest(name, known)}")
        draws = options.get("draws") or 0
        correct, proposals = self._settled_options(
            draws, options.get("correct", "none"), options.get("proposals")
        )
        pieces = [_columns(block, draws, correct) for block in self._blocks(batch, proposals, noise)]
        found = {name: torch.cat([piece[name] for piece in pieces]).cpu().numpy() for name in pieces[0]}
        columns: dict[str, Any] = {}
        for index, name in enumerate(self.target.space.names):
            columns |= {f"{name}_{figure}": found[figure][:, index] for figure in ("mean", "sd")}
        columns |= {name: values for name, values in found.items() if values.ndim == 1}
        for index, name in enumerate(self.target.space.names):
            columns |= {f"{name}_draw{draw}": found["draws"][:, draw, index] for draw in range(draws)}
        return columns

    def _pool(self, correct: bool) -> Tensor:
        """Draws for some of the training rows: (rows, draws, size)."""
        if "own_draws" not in self.analysed:
            raise InclusiveVIError(
                "This checkpoint is from an unfinished run, and holds no draws for its training rows. "
                "predict and sample_rows work; for this, resume the run or use ivi.load(path, data=...)."
            )
        return self.analysed["corrected_draws" if correct else "own_draws"]

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        pool = self._pool(correct).flatten(0, 1)
        if count > len(pool) and not self.has_data:
            warn(f"Only {len(pool):,} draws were saved, so some repeat. Use ivi.load(path, data=...).")
        elif count > len(pool):
            method = self._method if correct else "none"
            batch = self.dataset.train.take(noise.integers(self.dataset.train.count, (count - len(pool),)))
            blocks = self._blocks(batch, 1 if method == "none" else PROPOSALS, noise)
            pool = torch.cat([pool, *(block.draws(1, method)[0] for block in blocks)])
        return self.target.space.constrain(pool[noise.permutation(max(count, len(pool)))[:count] % len(pool)])

    def _analyse(self) -> dict[str, Any]:
        if not self.has_data:
            return self._unchecked()
        parts, rows, noise = self.approximation, self.dataset.train, self.noise("survey")
        pooled = max(256, min(_POOL_DRAWS, _POOL_NUMBERS // self.target.space.size))
        most = _ROWS_BY_HMC if self._method == "hmc" else _SURVEYED_ROWS
        batch = some_rows(parts, rows, most, _SURVEYED_TERMS, noise)
        each = min(PROPOSALS, math.ceil(pooled / Rows(batch).count))
        survey = Survey(parts, batch, PROPOSALS, noise, each, self._method)
        surveys = {"training": survey}
        if self.dataset.test is not None:
            held_out = some_rows(parts, self.dataset.test, 1024, _SURVEYED_TERMS // 2, noise)
            surveys["held-out"] = Survey(parts, held_out, PROPOSALS, noise)
        missed = missed_share(parts, batch, noise)
        problems, notes = stray_draws(parts, batch, self.noise("supports"))
        for note in notes:
            warn(note)
        evidence, found = survey.evidence(rows.count), diagnose(surveys, missed, self.target.space.discrete)
        diagnostics = replace(
            found, trusted=found.trusted and not problems, messages=problems + found.messages + notes
        )
        if problems or loses_mass(missed):
            evidence = replace(evidence, reliable=False)
        elif diagnostics.trusted:
            diagnostics = replace(diagnostics, trusted_with="none")
        else:
            tried = self.dataset.test or rows if self.correction in ("auto", "hmc") else None
            method, finding = judge_correction(parts, surveys, tried, self.noise("corrected"))
            diagnostics = replace(diagnostics, trusted_with=method, messages=[finding, *diagnostics.messages])
        if survey.rows < rows.count:
            diagnostics.messages.append(
                f"The evidence is scaled up from {survey.rows:,} of {rows.count:,} rows."
            )
        if self.correction == "hmc" != self._method:
            diagnostics.messages.append(
                f"HMC cannot run, since {obstacle_to_hmc(self.target)}; importance sampling was used."
            )
            warn(diagnostics.messages[-1])
        kept = noise.permutation(survey.rows)[: math.ceil(pooled / each)]
        return {
            "evidence": asdict(evidence),
            "diagnostics": asdict(replace(diagnostics, correction=self._method)),
            "loses_mass": loses_mass(missed),
            "own_draws": survey.figures["own"][kept],
            "corrected_draws": survey.figures["corrected"][kept],
            "metrics": {"reliability": survey.median("reliability"), "flagged_share": survey.mean("flagged")},
        }

    def _unchecked(self) -> dict[str, Any]:
        message = (
            "This checkpoint is from an unfinished run, so its encoder was not checked on the training rows. "
            "predict still flags each row. Resume the run, or use ivi.load(path, data=...)."
        )
        return {
            "evidence": asdict(UNKNOWN),
            "diagnostics": asdict(Diagnostics(False, math.nan, math.nan, [message])),
        }


def _columns(block: WeightedRows, draws: int, correct: str) -> dict[str, Tensor]:
    (mean, sd), weights = block.moments(correct), block.evidence_weights(correct)
    columns = {
        "mean": mean,
        "sd": sd,
        "log_evidence": weights.log_mean,
        "log_evidence_error": weights.log_mean_error,
        "reliability": block.reliability,
        "flagged": block.flagged(correct),
    }
    if draws:
        columns["draws"] = block.space.flatten(block.draws(draws, correct)).transpose(0, 1)
    return columns
