"""The posterior of latents that all rows share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.verdict import verdict
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice, warn
from inclusive_vi.estimators.chains import Chains, uncorrected_chains
from inclusive_vi.estimators.evidence import UNKNOWN, importance_evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.posterior.derived_values import named_quantities
from inclusive_vi.posterior.expectations import Expectation, expect, latent_means, means_of
from inclusive_vi.posterior.fit import Derived, Fit, Preview
from inclusive_vi.posterior.original_units import shown_draws, summary_in_original_units
from inclusive_vi.posterior.prediction import (
    log_predictive_density,
    mean_columns,
    outcome_means,
    prediction_columns,
)
from inclusive_vi.posterior.predictive_draws import beside_outcome, simulate
from inclusive_vi.posterior.summary import levels, summarise_chains, with_chances
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared_ladder import Corrected, corrected, more_draws
from inclusive_vi.structures.shared_problem import SharedProblem

if TYPE_CHECKING:
    import pandas as pd

_PREVIEW_DRAWS, _PREVIEW_TERMS = 256, 4 * 10**6
_MOST_HISTOGRAMS = 24
_UNFINISHED = (
    "This checkpoint is from an unfinished run, or this is the base of a loaded DAIS fit, so its draws are "
    "neither corrected nor checked. Resume the run, or use ivi.load(path, model=..., data=...)."
)


class SharedFit(Fit):
    """It keeps a pool of corrected draws, so that a saved posterior needs neither the data nor the code."""

    #: How many draws a prediction averages over.
    predictive_count = 2000
    #: What `row_log_likelihood` costs for a draw and a row, in plain terms.
    term_cost = 1

    @property
    def cheap_draws(self) -> bool:
        """False where a draw for some rows costs a factorisation or an integral."""
        return self.model.independent_rows and self.term_cost == 1

    @property
    def chains(self) -> Chains:
        return Chains(**self.analysed["chains"])

    @property
    def can_evaluate(self) -> bool:
        """Whether the model's code and its training rows are both at hand."""
        return self.has_data and not (isinstance(self.model, LogDensity) and self.model.function is None)

    @torch.no_grad()
    def summary(
        self, function: Derived | None = None, *, original_units: bool = False, interval: float = 0.9
    ) -> pd.DataFrame:
        chains, space = self.chains, self.target.results
        if function is not None:
            names, values = named_quantities(function, *shown_draws(self, chains.points, original_units))
            means = means_of(values, chains, self.approximation)
            return summarise_chains(names, chains.at_states(values), *means, interval)
        if (key := (original_units, *levels(interval).values())) not in self._summaries:
            self._summaries[key] = (
                summary_in_original_units(self, chains.draws, interval)
                if original_units
                else summarise_chains(
                    space.names,
                    space.flatten(chains.draws),
                    *latent_means(chains, self.approximation),
                    interval,
                )
            )
        return with_chances(self._summaries[key], space, chains, interval)

    @cached_property
    def _summaries(self) -> dict[tuple[float, ...], pd.DataFrame]:
        """The files, the report and the console all ask for them, and ranking the draws is slow."""
        return {}

    def some_draws(self, count: int, start: int = 0) -> Tensor:
        """Corrected points in one fixed, shuffled order, which repeats once they are used up."""
        draws = self.chains.draws.flatten(0, 1)
        return draws[
            self.noise("predictive").permutation(len(draws))[(start + torch.arange(count)) % len(draws)]
        ]

    def for_rows(self, shared: Tensor, batch: Batch, noise: Noise) -> tuple[Any, Tensor]:
        """A target and its points, which hold all that `predictive` needs for these rows."""
        return self.target, shared

    def row_log_likelihood(self, shared: Tensor, batch: Batch, noise: Noise) -> Tensor:
        """(draws, rows), with any latents of the rows' own integrated out."""
        return self.target.log_likelihood(shared, batch)

    def simulate(self, batch: Batch, count: int, noise: Noise, start: int = 0) -> Tensor:
        return self.simulate_at(self.some_draws(count, start), batch, noise)

    def simulate_at(self, shared: Tensor, batch: Batch, noise: Noise) -> Tensor:
        target, points = self.for_rows(shared, batch, noise)
        return simulate(target, target.shared_space.constrain(points), batch, noise)

    @torch.no_grad()
    def expect(self, function: Callable[[Values], Tensor]) -> Expectation:
        return expect(function, self.chains, self.approximation)

    @torch.no_grad()
    def preview(self) -> Preview:
        rows, space = self.dataset.train, self.target.results
        values = space.flatten(self._own_draws(_PREVIEW_DRAWS, self.noise("glance")))
        preview = Preview(histograms=dict(zip(space.names[:_MOST_HISTOGRAMS], values.mT, strict=False)))
        count = min(_PREVIEW_DRAWS, _PREVIEW_TERMS // max(rows.count, 1))
        if count > 20:  # a large table would cost a pass over all of it
            noise = self.noise("glance", self.record.updates)
            log_weights = self.approximation.propose(rows, count, noise)[1]
            evidence = importance_evidence(log_weights, self.approximation.objective.order)
            preview.scalars = {
                "log_evidence": evidence.estimate,
                "elbo": evidence.lower,
                "cubo": evidence.upper,
            }
            preview.scalars["pareto_k"] = float(pareto_k(log_weights))
        return preview

    @torch.no_grad()
    def score_rows(self, batch: Batch) -> tuple[Tensor, Tensor | None] | None:
        if not self.target.has_likelihood:
            return None
        points = self._predictive_draws if self.results else self._own_draws(64, self.noise("glance"))
        mean = None  # which a censored outcome cannot be set against
        if (
            self.model.defines("predictive")
            and beside_outcome(self.dataset.layout, batch, "censored") is None
        ):
            mean = outcome_means(self.target, points, batch)[0].mean(0)
        return log_predictive_density(self.target, points, batch), mean

    @torch.no_grad()
    def pictures(self) -> list[Picture]:
        return self.model.pictures(self.target.space.constrain(self._predictive_draws), self.target.schema)

    @cached_property
    def _predictive_draws(self) -> Tensor:
        return self.some_draws(min(self.predictive_count, self.chains.acceptance.numel()))

    def _own_draws(self, count: int, noise: Noise) -> Tensor:
        parts = self.approximation
        return parts.objective.draw(parts.target, parts.family, self.dataset.train, count, noise)[0]

    def _analyse(self) -> dict[str, Any]:
        if not self.can_evaluate:
            warn(_UNFINISHED)
        chains, evidence, diagnostics = self._correct() if self.can_evaluate else self._unchecked(_UNFINISHED)
        results = {
            "chains": dict(vars(chains)),
            "evidence": asdict(evidence),
            "diagnostics": asdict(diagnostics),
        }
        return results | ({"fingerprint": self._fingerprint(chains)} if self.can_evaluate else {})

    def _problem(self) -> SharedProblem:
        return SharedProblem(
            self.approximation, FullDensity(self.target, self.dataset.train), self.record.converged
        )

    def _correct(self) -> Corrected:
        return corrected(self._problem(), self.correction, self.noise("correction"))

    def _unchecked(self, reason: str) -> Corrected:
        own = uncorrected_chains(self._own_draws(4096, self.noise("correction")))
        return Corrected(own, UNKNOWN, verdict([Finding("unchecked", reason)]))

    def _fingerprint(self, chains: Chains) -> Tensor:
        """The log density at two of the draws, which shows a later change of any data that the model reads."""
        return self._problem()(chains.draws[-1, :2])

    def _require_same_density(self) -> None:
        before, changed = self.results.get("fingerprint"), False
        if before is not None and self.can_evaluate and self.dataset.train.repeatable:
            now = self._fingerprint(self.chains)
            changed = not torch.allclose(
                now, before.to(now), rtol=torch.finfo(now.dtype).eps ** 0.6, atol=1e-5
            )
        self.require_unchanged(self.chains.acceptance.numel(), changed)

    def _more_draws(self, count: int, noise: Noise) -> Tensor:
        return more_draws(self._problem(), self.chains, count, noise)

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        if not correct or self.chains.method == "none":
            if self.results and self.can_evaluate and not self.approximation.objective.draws_from_family:
                self._require_same_density()  # its draws are steered by the density
            return self.target.results.constrain(self._own_draws(count, noise))
        pool = self.chains.draws.flatten(0, 1)
        if count > len(pool) and self.can_evaluate:
            self._require_same_density()
            pool = torch.cat([pool, self._more_draws(count - len(pool), noise)])
        elif count > len(pool):
            warn(
                f"Only {len(pool):,} corrected draws were saved, so some repeat. For fresh ones, use "
                "ivi.load(path, model=..., data=...)."
            )
        return self.target.results.constrain(
            pool[noise.permutation(max(count, len(pool)))[:count] % len(pool)]
        )

    def _predict(self, batch: Batch, noise: Noise, **options: Any) -> dict[str, Any]:
        draws, of, interval = (
            options.pop("draws", None) or 0,
            options.pop("of", "outcome"),
            options.pop("interval", 0.9),
        )
        require_choice("of", of, ("outcome", "mean"))
        require_at_least(0, draws=draws)
        shared = self._predictive_draws if draws <= self.predictive_count else self.some_draws(draws)
        target, points = self.for_rows(shared, batch, noise)
        if predictor := getattr(self.model, "predictor", None):  # a Pyro program takes the rows as arguments
            target = predictor(batch, target.space.constrain(points[0]), options.pop("site", None))
        if options:
            raise InclusiveVIError(f"predict takes no {', '.join(options)} for a model of shared latents.")
        if of == "mean":
            return mean_columns(target, points, batch, self.dataset.layout, draws, interval)
        return prediction_columns(target, points, batch, self.dataset.layout, noise, draws, interval)
