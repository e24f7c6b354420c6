"""The posterior of a state-space model's paths, at its maximum-likelihood parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import Draws, LogEvidence, UncorrectedDraws
from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.precision import discrete_entries
from inclusive_vi.checks.registry import OF_DENSITY, OF_DRAWS, OF_MODEL, examine
from inclusive_vi.checks.verdict import flagged, verdict
from inclusive_vi.data.preprocessing.timeline import comes_after
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, suggest, warn
from inclusive_vi.estimators.evidence import UNKNOWN, Evidence, importance_evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.families.twisted import twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.series_checks import step_names
from inclusive_vi.modelling.series.spans import Spans, where_live
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.policy import POLICY
from inclusive_vi.posterior.encoder_review import EncoderReview
from inclusive_vi.posterior.fit import Derived, Fit, Preview
from inclusive_vi.posterior.summary import levels, quantiles
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.filtering import filter_evidence, in_python, particle_cost, run_filters
from inclusive_vi.sampling.smoothing import (
    CHAINS,
    THINNING,
    Smoothed,
    SmoothedDraws,
    Sweeps,
    path_chains,
    smooth,
)
from inclusive_vi.structures import forecast, new_series, path_checks
from inclusive_vi.structures.likelihood_peak import likelihood_peak, parameter_columns
from inclusive_vi.structures.series_pictures import SHOWN_SERIES, sequence_pictures
from inclusive_vi.structures.series_problem import CORRECTIONS, PathProblem, evidence_policy
from inclusive_vi.structures.unit_ladder import unit_policy

if TYPE_CHECKING:
    import pandas as pd

_WEIGHED_DRAWS, _GROUPS, _MOST_HISTOGRAMS, _LARGEST_BANDED = 1024, 16, 24, 4
#: Of an encoder's training series, as many are checked as have this many steps of a plain model.
_CHECKED_STEPS, _GLANCED_SERIES = 800, 16
_TABLE_DRAWS, _SCORING_PARTICLES, _GLANCING_PARTICLES = 1000, 2048, 32
_PARAMETERS_NOTE = (
    "The parameters are maximum-likelihood estimates. The states' bands and the forecasts take them as known."
)


class SequentialFit(Fit):
    """It keeps a pool of paths, so that a saved posterior draws and forecasts without the data.

    With an encoder, the pool and the checks are of the first few training series, and `sample_rows` serves any.
    """

    usual_options = {"horizon": 12}  # noqa: RUF012
    meanings = {  # noqa: RUF012
        "estimates": "These are the parameter values that explain each series best (maximum likelihood). The 5% "
        "and 95% columns give an approximate 90% confidence range, or n/a where the series does not settle it.",
        "pareto_k": "Of whole paths from the approximation. It is often high, and plays no part in the verdict.",
        "acceptance": "The share of a path that one sweep replaces. Higher is better.",
    }

    @property
    def model(self) -> StateSpaceModel:
        return self.target.model  # type: ignore[return-value]

    @property
    def amortised(self) -> bool:
        return getattr(self.approximation.family, "amortised", False)

    @torch.no_grad()
    def summary(
        self, function: Derived | None = None, *, original_units: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        """The parameters of each series, then its states. The units are always the table's."""
        import pandas as pd

        if function is not None:
            raise InclusiveVIError(
                "summary takes no function for a time series. Apply it to posterior.sample()."
            )
        model, smoothed, steps = self.model, self._smoothed, step_names(self.target.schema)
        names, columns = parameter_columns(model, self.analysed["covariance"], levels(interval))
        tables = [
            pd.DataFrame({key: value.cpu().numpy() for key, value in columns.items()}, index=names)
        ] * bool(names)
        figures = {"mean": smoothed.mean.cpu().numpy(), "sd": smoothed.sd.cpu().numpy()}
        figures |= quantiles(self._pool(), interval) | {"mcse": smoothed.mcse.cpu().numpy()}
        for name, piece in self.target.space.slices.items():
            shape = self.target.latents[name].shape[1:]
            entries = [f",{entry}" for entry in range(shape[0])] if shape else [""]
            inside = self._inside.cpu().numpy()
            places = itertools.product(zip(*inside.nonzero(), strict=True), entries)
            index = [
                f"{name}[{model.series_names[series]},{steps[step]}{entry}]"
                for (series, step), entry in places
            ]
            values = {
                key: value[:, piece].reshape(*inside.shape, -1)[inside].ravel()
                for key, value in figures.items()
            }
            tables.append(pd.DataFrame(values, index=index))
        return pd.concat(tables).rename_axis("name")

    def estimates(self) -> pd.DataFrame:
        """The parameters alone, since the states have pictures."""
        summary = self.summary()
        return summary[~summary.index.str.startswith(tuple(f"{name}[" for name in self.target.latents))]

    def draw_axes(self) -> dict[str, list[str] | None]:
        return {"series": list(self.model.series_names[: len(self._inside)]), "step": None}

    @cached_property
    def review(self) -> EncoderReview | None:
        text = (
            "Calibration, the corrections that served and the latents in use are shown for encoders of rows, and "
            "not for TwistEncoder. predict(new, correct='auto') says what served each series, and flags it."
        )
        return EncoderReview(omitted=[text]) if self.amortised else None

    @torch.no_grad()
    def preview(self) -> Preview:
        rows, noise = self.dataset.train, self.noise("glance", self.record.updates)
        problem = self._problem(min(rows.count, _GLANCED_SERIES) if self.amortised else rows.count)
        scale = self._scale(problem)
        scalars = {
            "log_evidence": scale
            * float(filter_evidence(problem, noise, ((4, _GLANCING_PARTICLES),)).estimate.sum()),
            "elbo": scale * float(problem.propose(16, noise)[1].mean(0).sum()),
        }
        learned = [
            (name, value.flatten())
            for name, value in self.model.theta.items()
            if name not in self.model.fixed
        ]
        return Preview(scalars, dict(learned[:_MOST_HISTOGRAMS]), self._images())

    @torch.no_grad()
    def pictures(self) -> list[Picture]:
        if self.amortised and (self.model.algebra.size > _LARGEST_BANDED or "smoothed" not in self.results):
            return self._images()
        shown = SHOWN_SERIES if self.amortised else None
        names, schema = self.model.series_names[: len(self._inside)][:shown], self.target.schema
        draws = {name: value[:, :shown] for name, value in self._values(self._pool()).items()}
        return (
            self.model.pictures(draws, replace(schema, labels=schema.labels | {"series": names}))
            + self._images()
        )

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, None] | None:
        """Each series' log evidence by one filter: a lower bound in expectation."""
        if self.model.theta_space.size:  # a held-out series has no parameters
            return None
        names = [f"{number} (held out)" for number in range(len(batch["y"]))]
        problem = new_series.new_problem(self, batch, names, POLICY)
        # Seeded by the series themselves, so that a score is repeatable and batches do not share noise.
        noise = self.noise("score", repr(float(problem.q.dynamics.y.double().sum())))
        particles = _SCORING_PARTICLES if self.results else _GLANCING_PARTICLES
        return filter_evidence(problem, noise, ((1, particles),)).estimate, None

    @torch.no_grad()
    def score_chunks(self, new_data: Any) -> Iterator[pd.DataFrame]:
        import pandas as pd

        (batch, names, _), noise = new_series.read_new(self, new_data), self.noise("score")
        for problem in new_series.new_problems(self, batch, names, evidence_policy(self.target)):
            found = filter_evidence(problem, noise)
            columns = {
                "steps": problem.q.dynamics.spans.observed_steps,
                "log_evidence": found.estimate,
                "log_evidence_error": found.error,
                "flagged": _filter_flags(problem, found, noise),
            }
            figures = {name: value.cpu().numpy() for name, value in columns.items()}
            yield pd.DataFrame({"series": problem.names, **figures, "correction": "filter"})

    @torch.no_grad()
    def sample_rows(
        self, new_data: Any, count: int = 1000, *, correct: str | bool = "auto", seed: int | None = None
    ) -> Values:
        """Paths of the given series, (count, series, steps, ...), with NaN outside each one's span."""
        require_at_least(1, count=count)
        correct, noise = _correction(correct), self._request_noise(seed, "rows")
        (batch, names, _), pieces, doubtful = new_series.read_new(self, new_data), [], 0
        for problem in new_series.new_problems(self, batch, names, unit_policy(self.target, correct, count)):
            found = new_series.answer(problem, correct, count, noise)
            pieces.append(problem.q.dynamics.values(found.points.transpose(0, 1)))
            doubtful += int(found.flagged.sum())
        if doubtful:
            warn(f"The draws of {doubtful:,} of {len(names):,} series are unreliable; predict flags them.")
        return {name: torch.cat([piece[name] for piece in pieces], 1) for name in pieces[0]}

    @torch.no_grad()
    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        """Forecasts or, with `correct` and no `horizon`, each step's states and its observation filled in."""
        known = ("horizon", "correct", "inputs", "interval")
        for name in options.keys() - known:
            raise InclusiveVIError(
                f"predict takes no {name} for a time series, only horizon, correct, inputs and interval. "
                f"{suggest(name, known)}"
            )
        interval, noise = options.get("interval", 0.9), self.noise("forecast")
        if "correct" not in options or options.get("horizon") is not None:
            _correction(options.get("correct", "auto"))
            yield from self._forecasts(new_data, options, interval, noise)
            return
        correct, (batch, names, history) = (
            _correction(options["correct"]),
            new_series.read_new(self, new_data),
        )
        for problem in new_series.new_problems(self, batch, names, unit_policy(self.target, correct)):
            found = new_series.answer(problem, correct, _TABLE_DRAWS, noise)
            yield new_series.steps_table(problem, found, history.dates, interval, self.seed)

    def _forecasts(
        self, data: Any, options: dict[str, Any], interval: float, noise: Noise
    ) -> Iterator[pd.DataFrame]:
        """From the end of the fitted series or, with the same parameters, of new ones."""
        horizon, history = forecast.chosen_horizon(options.get("horizon")), forecast.fitted_history(self)
        if data is None:
            names, dynamics = (
                self.model.series_names[: len(self._inside)],
                self.model.dynamics(self._stand_in()),
            )
            last = dynamics.to_paths(self._pool())[:, -1]
            inputs = forecast.future_inputs(self, options.get("inputs"), len(names), horizon)
            last = last[torch.arange(forecast.DRAWS) % len(last)]
            yield forecast.simulated_table(
                self, dynamics, names, history, last, inputs, horizon, interval, noise
            )
            return
        fitted, (batch, names, history) = history, new_series.read_new(self, data)
        inputs = forecast.future_inputs(self, options.get("inputs"), len(names), horizon)
        if history.dates and fitted.dates and comes_after(history.dates[0], fitted.dates[-1]):
            warn(
                f"The forecast rests on the {history.y.shape[1]} steps of the new table alone, and not "
                "on the series that were fitted. Put their earlier rows in it too."
            )
        for problem in new_series.new_problems(self, batch, names, evidence_policy(self.target)):
            (found, last), row = run_filters(problem, noise, last=forecast.DRAWS), problem.batch["row"]
            own = history._replace(last_prices=history.last_prices[int(row[0]) : int(row[-1]) + 1])
            ahead = None if inputs is None else inputs[row]
            table = forecast.simulated_table(
                self, problem.q.dynamics, problem.names, own, last, ahead, horizon, interval, noise
            )
            flags = _filter_flags(problem, found, noise).cpu().numpy()
            for name in np.array(problem.names)[flags]:
                warn(
                    f"The fitted model explains the new series '{name}' badly, so its forecast is unreliable."
                )
            yield (
                table.assign(flagged=flags.repeat(horizon), correction="filter")
                if "correct" in options
                else table
            )

    @property
    def _smoothed(self) -> Smoothed:
        if "smoothed" not in self.analysed:
            raise InclusiveVIError(
                "This checkpoint is from an unfinished run, and holds no paths of its training series. New series "
                "can be given; for this, resume the run or use ivi.load(path, data=...)."
            )
        return Smoothed(**self.analysed["smoothed"])

    @property
    def _inside(self) -> Tensor:
        """Which steps belong to each series of the pool."""
        mean = self._smoothed.mean
        whole = mean.new_ones((len(mean), self.target.schema.shape("y")[0]), dtype=torch.bool)
        return self.analysed.get("inside", whole)

    def _pool(self) -> Tensor:
        return self._smoothed.points(discrete_entries(self.target.space, self.approximation.device))

    def _values(self, points: Tensor) -> Values:
        return self.model.dynamics(self._stand_in()).values(points)

    def _stand_in(self, inside: Tensor | None = None) -> Batch:
        """Data with the spans of the pool's series, and none of their values."""
        inside = self._inside if inside is None else inside
        shapes, zero = self.target.schema.shapes, self.model.origin.new_zeros(())
        batch = {name: zero.expand(len(inside), *shapes[name]) for name in shapes.keys() & {"y", "inputs"}}
        batch["y"] = where_live(inside, batch["y"], math.nan, batch["y"].ndim - 2)
        return batch | {"length": (inside * torch.arange(inside.shape[1], device=inside.device)).amax(1) + 1}

    def _problem(self, count: int, rows: Rows | None = None) -> PathProblem:
        """Of the first training series. Without them, it serves only to draw from a q that reads no data."""
        if self.has_data:
            batch = (rows or self.dataset.train).take(slice(0, count))
        elif self.amortised or "inputs" in self.target.schema.shapes:
            raise InclusiveVIError("This needs the series: load with ivi.load(path, data=your_data).")
        else:
            whole = self.model.origin.new_ones((count, self.target.schema.shape("y")[0]), dtype=torch.bool)
            batch = self._stand_in(self.results.get("inside", whole))
        batch["row"] = torch.arange(count, device=self.approximation.device)
        policy = replace(evidence_policy(self.target), largest_gap=POLICY.tolerance, gap_errors=0.0)
        q = twisted_paths(self.approximation.family(batch))
        problem = PathProblem(self.target, batch, q, self.model.series_names[:count], policy)
        shared = any(value.requires_grad for name, value in self.model.named_parameters() if name != "offset")
        problem.settled = self.record.converged or not shared
        if self.amortised:
            reason = "each series' posterior is given the model's parameters as they are"
            problem.exempt = problem.exempt | {"learned_parameters": reason}
        return problem

    def _scale(self, problem: PathProblem) -> float:
        """From the steps of these series to those of all the training series."""
        if problem.units == self.target.schema.rows:
            return 1.0
        total = sum(int(Spans(batch).observed_steps.sum()) for batch in self.dataset.train.chunks(1024))
        return total / int(problem.q.dynamics.spans.observed_steps.sum())

    def _images(self) -> list[Picture]:
        rows = self.dataset.train if self.model.theta_space.size else self.dataset.test or self.dataset.train
        if not (self.amortised and self.has_data):
            return []
        problem, noise = (
            self._problem(min(rows.count, self.target.schema.rows, SHOWN_SERIES), rows),
            self.noise("pictures"),
        )
        q = in_python(problem.q)
        points = smc.sweep(q, smc.drawn_noise(q, _GLANCING_PARTICLES, 1, noise)).points
        assert points is not None
        return sequence_pictures(q.dynamics, q.dynamics.to_paths(points)[0], noise)

    def _checked_series(self) -> int:
        rows = self.dataset.train
        if not self.amortised or self.model.theta_space.size:
            return rows.count
        lengths = Spans(rows.take(slice(0, _CHECKED_STEPS))).length
        return max(1, int((lengths.cumsum(0) * particle_cost(self._problem(1)) <= _CHECKED_STEPS).sum()))

    def _analyse(self) -> dict[str, Any]:
        noise = self.noise("correction")
        if not self.has_data:
            return self._unchecked(noise)
        progress.stage("Correcting by conditional SMC")
        problem = self._problem(self._checked_series())
        ((_, corrected),) = Sweeps().draws(problem, None, noise)
        assert isinstance(corrected, SmoothedDraws) and corrected.evidence is not None
        draws: Draws = corrected
        smoothed, log_weights = corrected.smoothed, problem.propose(_WEIGHED_DRAWS, noise)[1]
        if self.correction == "none":
            smoothed = smooth(problem, _own_draws(problem, noise))
            draws = UncorrectedDraws(SmoothedDraws(problem, smoothed).pool(None, noise), corrected)
        findings = examine(problem, draws, [*OF_DRAWS, path_checks.coverage, *OF_DENSITY, *OF_MODEL], noise)
        rough = list(path_checks.rough_evidence(problem.names, corrected.evidence))
        reliable = not rough and not any(item.code in ("coverage", "supports") for item in findings)
        by_chain = corrected.pool(None, noise).unflatten(0, (-1, _GROUPS)).transpose(0, 1)
        peak = likelihood_peak(self.model, problem.batch, by_chain)
        findings += path_checks.at_maximum(problem.names, peak)
        notes = [item.text for item in rough] + [_PARAMETERS_NOTE] * self.target.learns
        if self.correction not in ("auto", "none"):
            notes.append(
                f"Paths are corrected by conditional SMC, so correction '{self.correction}' was not used."
            )
        if problem.units < self.target.schema.rows:
            notes.append(
                f"The checks, the summary and the draws are of the first {problem.units:,} of the "
                f"{self.target.schema.rows:,} series, from which the evidence is scaled up. sample_rows takes any."
            )
        diagnostics = verdict(
            [*findings, *(Finding("paths", note, kind="note") for note in notes)],
            pareto_k=float(pareto_k(log_weights).max()),
            acceptance=float(problem.q.dynamics.values(corrected.smoothed.replaced)["state"].nanmean()),
            correction=draws.method,
            ess=float(corrected.precision.ess.min()),
            r_hat=float(corrected.precision.r_hat.max()),
        )
        if self.amortised and diagnostics.trusted:
            diagnostics = replace(diagnostics, trusted_with="none" if self.correction == "none" else "auto")
        by_series = zip(("log_evidence", "log_evidence_error"), corrected.evidence, strict=True)
        return {
            "smoothed": smoothed._asdict(),
            "inside": problem.q.dynamics.spans.inside,
            "covariance": peak.covariance,
            "evidence": asdict(
                _total_evidence(corrected.evidence, log_weights, self._scale(problem), reliable)
            ),
            "diagnostics": asdict(diagnostics),
            "metrics": {f"{key}_by_series": _by_name(problem.names, values) for key, values in by_series},
        }

    def _unchecked(self, noise: Noise) -> dict[str, Any]:
        message = (
            "This checkpoint is from an unfinished run, so its paths are neither corrected nor checked. "
            "Resume the run, or load it with its data: ivi.load(path, data=...)."
        )
        results = {
            "evidence": asdict(UNKNOWN),
            "diagnostics": asdict(verdict([Finding("unfinished", message)])),
        }
        if self.amortised or self.target.schema.shapes.keys() - {"y"}:
            return results
        warn(message)
        (series, size), problem = self.model.offset.shape, self._problem(self.target.schema.rows)
        own = smooth(problem, _own_draws(problem, noise))
        return results | {
            "smoothed": own._asdict(),
            "covariance": own.mean.new_full((series, size, size), math.nan),
        }

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        pool = self._pool()
        if not correct or self.diagnostics().correction == "none":
            q = self._problem(pool.shape[1]).q
            return self._values(q.sample(noise.normal((count, *pool.shape[1:]))))
        if count > len(pool) and self.has_data:
            self.require_unchanged(len(pool))
            sweeps = THINNING * math.ceil((count - len(pool)) / CHAINS)
            chains = path_chains(self._problem(pool.shape[1]).q, noise)
            pool = torch.cat([pool, *itertools.islice(chains, 0, sweeps, THINNING)])
        elif count > len(pool):
            warn(
                f"Only {len(pool):,} paths were saved, so some repeat. For fresh ones, use ivi.load(path, "
                "data=...)."
            )
        return self._values(pool[noise.permutation(max(count, len(pool)))[:count] % len(pool)])


def _correction(correct: Any) -> str:
    correct = ("auto" if correct else "none") if correct is None or isinstance(correct, bool) else correct
    require_choice("correct", correct, CORRECTIONS)
    return correct


def _own_draws(problem: PathProblem, noise: Noise) -> Iterator[Tensor]:
    while True:
        yield problem.q.sample(noise.normal((CHAINS, problem.units, problem.space.size)))


def _filter_flags(problem: PathProblem, found: LogEvidence, noise: Noise) -> Tensor:
    findings = [
        *path_checks.rough_evidence(problem.names, found),
        *path_checks.missed_mass(problem, found, noise),
    ]
    return flagged(findings, problem.everywhere(False))


def _by_name(names: list[str], values: Tensor) -> dict[str, float | None]:
    return {
        name: value if math.isfinite(value) else None
        for name, value in zip(names, values.tolist(), strict=True)
    }


def _total_evidence(found: LogEvidence, log_weights: Tensor, scale: float, reliable: bool) -> Evidence:
    """The series are independent, so estimates, bounds and their variances all add."""
    bounds = [importance_evidence(series) for series in log_weights.mT]
    return Evidence(
        estimate=scale * float(found.estimate.sum()),
        standard_error=float(found.error.norm()) if scale == 1 else math.nan,
        lower=scale * sum(item.lower for item in bounds),
        upper=scale * sum(item.upper for item in bounds),
        lower_error=scale * math.hypot(*(item.lower_error for item in bounds)),
        upper_error=scale * math.hypot(*(item.upper_error for item in bounds)),
        upper_supported=all(item.upper_supported for item in bounds),
        reliable=reliable and scale == 1,
    )
