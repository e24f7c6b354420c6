"""The posterior of per-row latents: an encoder, which gives any row its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.registry import FREE, OF_DRAWS
from inclusive_vi.checks.verdict import verdict
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, suggest, warn
from inclusive_vi.estimators.evidence import UNKNOWN
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model_checks import has_outputs
from inclusive_vi.modelling.overrides.operations import outside_inference_mode
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.row_support import check_row_support
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.policy import POLICY
from inclusive_vi.posterior.derived_values import named_quantities, require_defined
from inclusive_vi.posterior.encoder_review import RANKED_DRAWS, EncoderReview, review_encoder
from inclusive_vi.posterior.fit import Derived, Fit, Preview
from inclusive_vi.posterior.outputs import OUTPUT_DRAWS, output_columns
from inclusive_vi.posterior.plain_encoder import PlainEncoder
from inclusive_vi.posterior.predictive_draws import simulate
from inclusive_vi.posterior.row_pictures import SHOWN_ROWS, row_pictures
from inclusive_vi.posterior.summary import summarise
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.annealed_mixture import lost_mass
from inclusive_vi.sampling.answers import Answers, infer
from inclusive_vi.sampling.importance import Importance
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.structures.encoder_trial import SEARCHED_ROWS, try_encoder
from inclusive_vi.structures.survey import Survey, overfitting, some_rows
from inclusive_vi.structures.unit_ladder import (
    CORRECTIONS,
    can_weigh_modes,
    obstacle_to_hmc,
    scoring_policy,
    unit_policy,
    unit_rungs,
)
from inclusive_vi.structures.unit_problem import RowDensity, UnitProblem, row_width

if TYPE_CHECKING:
    import pandas as pd

_SURVEYED_ROWS, _SURVEYED_TERMS = 8192, 2**19
_ROWS_BY_HMC = 128
_REVIEWED_ROWS, _REVIEWED_TERMS = 256, 2**16
_POOL_DRAWS, _POOL_NUMBERS = 4096, 2**18
_PREVIEW_PROPOSALS, _PREVIEW_ROWS, _MOST_HISTOGRAMS = 32, 128, 24
_FEWEST_PROPOSALS, _FINER_MOMENTS = 25, 4


class _Request:
    """One call for the answers of new rows, which may come in many batches."""

    def __init__(self, fit: PerRowFit, draws: int, correct: Any, proposals: int | None) -> None:
        require_at_least(0, draws=draws)
        require_at_least(_FEWEST_PROPOSALS, proposals=proposals)
        if correct is None or isinstance(correct, bool):
            correct = "importance" if correct else "none"
        require_choice("correct", correct, CORRECTIONS)
        if correct == "hmc" and (obstacle := obstacle_to_hmc(fit.target)):
            raise InclusiveVIError(
                f"Correction by HMC cannot run: {obstacle}. Use correct='auto', or correct='importance'."
            )
        if proposals is not None and proposals < draws:
            raise InclusiveVIError(
                f"{draws:,} draws cannot come from {proposals:,} proposals. Raise proposals."
            )
        self.fit, self.draws, self.correct, self.proposals = fit, draws, correct, proposals
        trusted = fit.results.get("diagnostics", {}).get("trusted", False)
        self.policy = unit_policy(fit.target, correct, draws, trusted)
        self.density, self.loses_mass = RowDensity(fit.target), bool(fit.results.get("loses_mass"))
        self.searched = self.loses_mass or correct != "auto" or not can_weigh_modes(fit.target)

    @outside_inference_mode()  # correction takes gradients
    @torch.no_grad()
    def __call__(self, batch: Batch, noise: Noise) -> Answers:
        batch = {name: tensor.clone() if tensor.is_inference() else tensor for name, tensor in batch.items()}
        problem = UnitProblem(self.fit.approximation, batch, self.policy, self.density)
        try:
            return self._answers(problem, noise)
        except KeyError as error:
            if error.args[0] not in problem.target.schema.shapes:
                raise
            raise InclusiveVIError(f"The new data lacks {error}, which the model was fitted with.") from None

    def _answers(self, problem: UnitProblem, noise: Noise) -> Answers:
        first = problem.select(torch.arange(min(problem.units, SEARCHED_ROWS), device=noise.device))
        if not self.searched:  # new rows may have modes that the training rows had not
            self.searched, self.loses_mass = True, lost_mass(first, noise) > self.policy.most_lost_mass
        proposals = self.proposals
        if self.correct == "none" and not (proposals or first.moments()):
            proposals = _FINER_MOMENTS * self.policy.proposals[0]  # they are averages of the proposals
        rungs = unit_rungs(problem.target, self.correct, self.draws, proposals, self.loses_mass)
        found = infer(problem, rungs, FREE if self.correct == "none" else OF_DRAWS, self.draws, noise)
        return found._replace(flagged=found.flagged | (self.loses_mass and self.correct != "auto"))


class PerRowFit(Fit):
    """`predict` and `sample_rows` answer for given rows, and need no training data.

    `sample` and `summary` describe the latents of a training row picked at random, the aggregate posterior,
    from a stored pool of draws. `evidence` is that of all training rows, at the learned parameters.
    """

    usual_options = {"correct": "auto"}  # noqa: RUF012

    def estimates(self) -> pd.DataFrame:
        """None: over the rows, the latents are spread much as the prior is."""
        return self.summary().iloc[:0]

    def encoder(self) -> PlainEncoder:
        return PlainEncoder(self.approximation)

    @cached_property
    def review(self) -> EncoderReview:
        if not (self.has_data and self.dataset.train.count):
            return EncoderReview(omitted=["This needs the training rows: ivi.load(path, data=...)."])
        self.analyse()  # a request goes by what that found
        return review_encoder(
            self.approximation,
            self.dataset,
            alone=_Request(self, RANKED_DRAWS, "none", POLICY.proposals[0]),
            corrected=None if self.correction == "none" else _Request(self, RANKED_DRAWS, "auto", None),
            count=max(32, min(_REVIEWED_ROWS, _REVIEWED_TERMS // row_width(self.target))),
            noise=self.noise("review"),
        )

    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        known = {"draws": 0, "correct": "none", "proposals": None}
        for name in options.keys() - known.keys():
            raise InclusiveVIError(f"predict has no option '{name}'. {suggest(name, known)}")
        draws, proposals = options.get("draws") or 0, options.get("proposals")
        require_at_least(0, draws=draws)
        wanted = max(draws, min(OUTPUT_DRAWS, proposals or OUTPUT_DRAWS)) if self._has_outputs else draws
        request = self._request(wanted, options.get("correct", "none"), proposals)

        def columns(batch: Batch, noise: Noise) -> dict[str, Any]:
            found = request(batch, noise)
            outputs = self._outputs(found.points.transpose(0, 1), batch)
            return self._columns(
                found._replace(points=found.points[:, :draws]), outputs, request.correct == "auto"
            )

        return self._frames(new_data, "predict", columns)

    @property
    def _has_outputs(self) -> bool:
        return has_outputs(self.target)

    def _outputs(self, points: Tensor, batch: Batch) -> dict[str, Any]:
        return output_columns(self.target, self.target.space, points, batch)

    def score_chunks(self, new_data: Any) -> Iterator[pd.DataFrame]:
        request = self._request(0, "auto", None)
        request.policy = scoring_policy(self.target)

        def columns(batch: Batch, noise: Noise) -> dict[str, Any]:
            found = request(batch, noise)
            return _figures(found, "log_evidence", "log_evidence_error", "flagged") | {
                "correction": found.correction
            }

        return self._frames(new_data, "score", columns)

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
        request, noise = self._request(count, correct, proposals), self._request_noise(seed, "rows")
        pieces = [request(batch, noise) for _, batch in self._new_batches(new_data)]
        points = torch.cat([found.points for found in pieces]).transpose(0, 1)
        flagged = sum(int(found.flagged.sum()) for found in pieces)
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
        points = self._quick_draws(batch, count, self._method, noise)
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
        proposals = POLICY.proposals[0] if self.results else _PREVIEW_PROPOSALS
        # Seeded by the rows themselves, so that a score is repeatable and batches do not share noise.
        noise = self.noise("score", repr([float(tensor.double().sum()) for tensor in batch.values()]))
        return self._unchecked_answers(batch, [Importance(proposals)], 0, noise).log_evidence, None

    @torch.no_grad()
    def pictures(self) -> list[Picture]:
        rows, noise, batch = self.dataset.test or self.dataset.train, self.noise("pictures"), None
        if rows.count:
            batch = rows.take(slice(0, SHOWN_ROWS))
            points = self._quick_draws(batch, 1, "none", noise)[0]
        else:
            points = self._pool(correct=False)[:SHOWN_ROWS, 0]
        return row_pictures(self.target, self.dataset.layout, batch, points, noise)

    def _request(self, draws: int, correct: Any, proposals: int | None) -> _Request:
        request = _Request(self, draws, correct, proposals)
        if request.loses_mass and request.correct != "auto":
            warn(
                "The encoder misses part of some posteriors. The usual flags cannot show it, so every row "
                "is flagged. Use correct='auto'."
            )
        return request

    @property
    def _method(self) -> str:
        """What corrects the draws of `sample` and `summary`."""
        unusable = self.correction == "auto" or (self.correction == "hmc" and obstacle_to_hmc(self.target))
        return "importance" if unusable else self.correction

    def _unchecked_answers(self, batch: Batch, rungs: list[Rung], draws: int, noise: Noise) -> Answers:
        problem = UnitProblem(
            self.approximation, batch, unit_policy(self.target, "none"), RowDensity(self.target, False)
        )
        return infer(problem, rungs, (), draws, noise)

    def _quick_draws(self, batch: Batch, count: int, method: str, noise: Noise) -> Tensor:
        """(count, rows, size), from one round of proposals unless the method is HMC."""
        proposals = max(2, count) if method == "none" else max(POLICY.proposals[0], 4 * count)
        rungs = unit_rungs(self.target, method, count, proposals)
        return self._unchecked_answers(batch, rungs, count, noise).points.transpose(0, 1)

    def _checked(self, tensors: Batch) -> Batch:
        """The observations are needed here, and a table's target, often a mere label, may be absent."""
        observed, shapes = self.model.observed, self.target.schema.shapes
        if observed in shapes and observed not in tensors:
            column = getattr(self.dataset.layout, "target_column", None) if observed == "y" else None
            raise InclusiveVIError(
                f"The new data lacks '{column or observed}', from which each row's latents are inferred."
            )
        absent = {}
        known = [latent.observed for latent in self.target.latents.values()]
        if "y" in shapes and "y" not in tensors and "y" not in known:
            absent["y"] = torch.zeros((Rows(tensors).count, *shapes["y"]))
        batch = super()._checked(tensors | absent)
        check_row_support(self.target, batch, self.approximation.dtype)
        for name in getattr(self.approximation.family, "inputs", ()):
            if not batch[name].isfinite().all():
                raise InclusiveVIError(f"'{name}' has a missing or infinite value. Drop or fill such rows.")
        return {name: tensor for name, tensor in batch.items() if name not in absent}

    def _columns(self, found: Answers, outputs: dict[str, Any], says_how: bool) -> dict[str, Any]:
        names, (mean, sd) = self.target.space.names, (part.cpu().numpy() for part in found[:2])
        columns: dict[str, Any] = {}
        for index, name in enumerate(names):
            columns |= {f"{name}_mean": mean[:, index], f"{name}_sd": sd[:, index]}
        columns |= outputs | _figures(found, "log_evidence", "log_evidence_error", "reliability", "flagged")
        if says_how:
            columns["correction"] = found.correction
        if found.points.shape[1]:
            draws = self.target.space.flatten(found.points).cpu().numpy()
            for index, name in enumerate(names):
                columns |= {f"{name}_draw{draw}": draws[:, draw, index] for draw in range(draws.shape[1])}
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
            self.require_unchanged(len(pool))
            batch = self.dataset.train.take(noise.integers(self.dataset.train.count, (count - len(pool),)))
            pool = torch.cat(
                [pool, self._quick_draws(batch, 1, self._method if correct else "none", noise)[0]]
            )
        return self.target.space.constrain(pool[noise.permutation(max(count, len(pool)))[:count] % len(pool)])

    def _analyse(self) -> dict[str, Any]:
        if not self.has_data:
            message = (
                "This checkpoint is from an unfinished run, so its encoder was not checked on the training rows. "
                "predict still flags each row. Resume the run, or use ivi.load(path, data=...)."
            )
            return {
                "evidence": asdict(UNKNOWN),
                "diagnostics": asdict(verdict([Finding("unfinished", message)])),
            }
        parts, rows, noise = self.approximation, self.dataset.train, self.noise("survey")
        progress.stage("Checking the encoder")
        pooled, proposals = (
            max(256, min(_POOL_DRAWS, _POOL_NUMBERS // self.target.space.size)),
            POLICY.proposals[0],
        )
        terms = _SURVEYED_TERMS // (4 if self.correction == "none" else 1)
        batch = some_rows(
            parts, rows, _ROWS_BY_HMC if self._method == "hmc" else _SURVEYED_ROWS, terms, noise
        )
        each = min(proposals, math.ceil(pooled / Rows(batch).count))
        survey = Survey(parts, batch, proposals, noise, each)
        findings = [survey.finding("training")]
        if self.dataset.test is not None:
            held_out = Survey(
                parts, some_rows(parts, self.dataset.test, 1024, terms // 2, noise), proposals, noise
            )
            findings += [held_out.finding("held-out"), *overfitting(survey, held_out)]
        trial = try_encoder(parts, self.dataset, findings, self.correction, self.noise("trial"))
        notes = [f"The evidence is scaled up from {survey.rows:,} of {rows.count:,} rows."] * (
            survey.rows < rows.count
        )
        if self.correction == "hmc" != self._method:
            warn(
                note := f"HMC cannot run, since {obstacle_to_hmc(self.target)}; importance sampling was used."
            )
            notes.append(note)
        diagnostics = verdict(
            [*trial.findings, *(Finding("survey", note, kind="note") for note in notes)],
            survey.median("pareto_k"),
            survey.mean("acceptance"),
            correction=self._method,
            trusted_with=trial.trusted_with,
        )
        evidence, kept = (
            survey.evidence(rows.count),
            noise.permutation(survey.rows)[: math.ceil(pooled / each)],
        )
        corrected = survey.figures["own" if self._method == "none" else "corrected"]
        if self._method == "hmc":
            corrected = self._quick_draws(batch, each, "hmc", noise).transpose(0, 1)
        return {
            "evidence": asdict(replace(evidence, reliable=evidence.reliable and trial.sound)),
            "diagnostics": asdict(diagnostics),
            "loses_mass": trial.loses_mass,
            "own_draws": survey.figures["own"][kept],
            "corrected_draws": corrected[kept],
            "metrics": {"reliability": survey.median("reliability"), "flagged_share": survey.mean("flagged")},
        }


def _figures(found: Answers, *names: str) -> dict[str, Any]:
    return {name: getattr(found, name).cpu().numpy() for name in names}
