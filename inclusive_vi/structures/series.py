"""The posterior of a state-space model's paths, at its maximum-likelihood parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi.checks.finding import Finding
from inclusive_vi.checks.verdict import verdict
from inclusive_vi.data.preprocessing.timeline import comes_after
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.estimators.evidence import UNKNOWN, Evidence, importance_evidence
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.laplace_paths import laplace
from inclusive_vi.families.twisted import TwistedPaths, twisted_paths
from inclusive_vi.kernels import smc
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.series_checks import step_names
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.posterior.fit import Derived, Fit, Preview
from inclusive_vi.posterior.summary import levels, quantiles
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.smoothing import (
    CHAINS,
    THINNING,
    Smoothed,
    filter_evidence,
    path_chains,
    smooth,
    untwisted,
)
from inclusive_vi.structures import forecast, path_checks
from inclusive_vi.structures.likelihood_peak import likelihood_peak, parameter_columns

if TYPE_CHECKING:
    import pandas as pd

_WEIGHED_DRAWS, _GROUPS, _MOST_HISTOGRAMS = 1024, 16, 24
_NEW_DATA_FILTERS = 8


class SequentialFit(Fit):
    """It keeps a pool of paths, so that a saved posterior draws and forecasts without the data."""

    @property
    def model(self) -> StateSpaceModel:
        return self.target.model  # type: ignore[return-value]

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
        model, smoothed = self.model, self._smoothed
        names, columns = parameter_columns(model, self.analysed["covariance"], levels(interval))
        parameters = pd.DataFrame({key: value.cpu().numpy() for key, value in columns.items()}, index=names)
        entries = [f",{entry}" for entry in range(model.algebra.size)] if model.state_shape else [""]
        places = itertools.product(model.series_names, step_names(self.target.schema), entries)
        figures = {"mean": smoothed.mean.cpu().numpy(), "sd": smoothed.sd.cpu().numpy()}
        figures |= quantiles(_pool(smoothed), interval) | {"mcse": smoothed.mcse.cpu().numpy()}
        states = pd.DataFrame(
            {key: value.ravel() for key, value in figures.items()},
            index=[f"state[{series},{step}{entry}]" for series, step, entry in places],
        )
        return pd.concat([parameters, states] if names else [states]).rename_axis("name")

    @torch.no_grad()
    def preview(self) -> Preview:
        q, noise = self._q(), self.noise("glance", self.record.updates)
        estimates = smc.sweep(q, smc.drawn_noise(q, 32, 4, noise), keep_paths=False).log_evidence
        scalars = {"log_evidence": float(Weights(estimates).log_mean.sum())}
        scalars["elbo"] = float(self._log_weights(q, CHAINS, noise).mean(0).sum())
        learned = [
            (name, value.flatten())
            for name, value in self.model.theta.items()
            if name not in self.model.fixed
        ]
        return Preview(scalars, dict(learned[:_MOST_HISTOGRAMS]))

    @torch.no_grad()
    def pictures(self) -> list[Picture]:
        return self.model.pictures(self.target.space.constrain(_pool(self._smoothed)), self.target.schema)

    @torch.no_grad()
    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        """Forecasts from the end of the fitted series or, with the same parameters, of new ones."""
        horizon, noise, q = forecast.chosen_horizon(options), self.noise("forecast"), self._q()
        model, history = self.model, forecast.fitted_history(self)
        if new_data is None:
            last = q.dynamics.to_paths(_pool(self._smoothed))[:, -1]
            state = last[torch.arange(forecast.DRAWS) % len(last)]
        else:
            fitted, history = history, forecast.new_history(self, new_data)
            state = self._filter({"y": torch.as_tensor(history.y).to(q.dynamics.y)}, noise)
            if history.dates and fitted.dates and comes_after(history.dates[0], fitted.dates[-1]):
                warn(
                    f"The forecast rests on the {history.y.shape[1]} steps of the new table alone, and not "
                    "on the series that were fitted. Put their earlier rows in it too."
                )
        ahead = []
        for _ in range(horizon):
            state = q.dynamics.transition(state).draw(noise.normal(state.shape))
            ahead.append(state)
        states = torch.stack(ahead, 1)
        with validation(False):
            observations = model.emission(q.dynamics.theta, states)
            table = forecast.forecast_table(
                self, history, observations, {"state": states, **model.derived(states)}
            )
        yield table

    def _filter(self, data: Batch, noise: Noise) -> Tensor:
        """Draws of the last state of new series."""
        model = self.model
        if data["y"].shape[1] < 2:
            raise InclusiveVIError(
                "The new series are too short: they need two steps or more. Add earlier rows."
            )
        model.check_observations(data)
        q = TwistedPaths(model.dynamics(data), laplace(model, data, model.offset[None]).twist.at(0))
        steps = smc.drawn_noise(q, forecast.DRAWS // _NEW_DATA_FILTERS, _NEW_DATA_FILTERS, noise)
        _, log_evidence, last = smc.sweep(q, steps, keep_paths=False)
        for name, spread in zip(model.series_names, log_evidence.std(0).tolist(), strict=True):
            if not spread < 1.5:
                warn(
                    f"The fitted model explains the new series '{name}' badly, so its forecast is unreliable."
                )
        return last.flatten(0, 1)

    @property
    def _smoothed(self) -> Smoothed:
        return Smoothed(**self.analysed["smoothed"])

    def _q(self) -> TwistedPaths:
        """Its draws do not depend on the observations, so it serves without them."""
        schema = self.target.schema
        unseen = self.model.origin.new_full((schema.rows, *schema.shape("y")), math.nan)
        return twisted_paths(
            self.approximation.family(self.dataset.train.take() if self.has_data else {"y": unseen})
        )

    def _own_draws(self, q: TwistedPaths, noise: Noise) -> Iterator[Tensor]:
        while True:
            yield q.sample(noise.normal((CHAINS, q.dynamics.series, self.target.space.size)))

    def _log_weights(self, q: TwistedPaths, count: int, noise: Noise) -> Tensor:
        draws = itertools.islice(self._own_draws(q, noise), count // CHAINS)
        return torch.cat(
            [q.dynamics.log_joint(q.dynamics.to_paths(points)) - q.log_prob(points) for points in draws]
        )

    def _analyse(self) -> dict[str, Any]:
        q, noise, names = self._q(), self.noise("correction"), self.model.series_names
        if not self.has_data:
            return self._unchecked(smooth(self._own_draws(q, noise)))
        smoothed = corrected = smooth(path_chains(q, noise))
        twisted, log_weights = filter_evidence(q, noise), self._log_weights(q, _WEIGHED_DRAWS, noise)
        by_chain = _pool(smoothed).unflatten(0, (-1, _GROUPS)).transpose(0, 1)
        peak = likelihood_peak(self.model, self.dataset.train.take(), by_chain)
        missed = path_checks.coverage_problems(names, twisted, filter_evidence(untwisted(q), noise, rounds=1))
        strays = path_checks.emission_complaints(q.dynamics, by_chain[0])
        problems = (
            strays
            + missed
            + path_checks.mixing_problems(names, smoothed)
            + path_checks.parameter_problems(names, peak)
            + path_checks.shared_parameter_problems(self.model, self.record.converged)
        )
        doubts = path_checks.evidence_notes(names, twisted)
        notes = doubts + (path_checks.parameter_notes(names, peak) if self.target.learns else [])
        if self.correction == "none":
            smoothed = smooth(self._own_draws(q, noise))
            problems += path_checks.own_draw_problems(names, smoothed, corrected)
        elif self.correction != "auto":
            notes.append(
                f"Paths are corrected by conditional SMC, so correction '{self.correction}' was not used."
            )
        diagnostics = verdict(
            [Finding("paths", text) for text in problems]
            + [Finding("paths", text, kind="note") for text in notes],
            pareto_k=float(pareto_k(log_weights).max()),
            acceptance=float(corrected.replaced.mean()),
            correction="none" if self.correction == "none" else "csmc",
            ess=float((corrected.sd / corrected.mcse).square().nan_to_num(0.0).min()),
            r_hat=float(corrected.r_hat.max()),
        )
        by_series = {"log_evidence": twisted.log_mean, "log_evidence_error": twisted.log_mean_error}
        return {
            "smoothed": smoothed._asdict(),
            "covariance": peak.covariance,
            "evidence": asdict(
                _total_evidence(twisted, log_weights, reliable=not (doubts or missed or strays))
            ),
            "diagnostics": asdict(diagnostics),
            "metrics": {f"{key}_by_series": _by_name(names, values) for key, values in by_series.items()},
        }

    def _unchecked(self, own: Smoothed) -> dict[str, Any]:
        message = (
            "This checkpoint is from an unfinished run, so its paths are neither corrected nor checked. "
            "Resume the run, or load it with its data: ivi.load(path, data=...)."
        )
        warn(message)
        unknown, (series, size) = math.nan, self.model.offset.shape
        return {
            "smoothed": own._asdict(),
            "covariance": own.mean.new_full((series, size, size), unknown),
            "evidence": asdict(UNKNOWN),
            "diagnostics": asdict(verdict([Finding("unfinished", message)])),
        }

    def _sample(self, count: int, correct: bool, noise: Noise) -> Values:
        q = self._q()
        if not correct or self.diagnostics().correction == "none":
            return self.target.space.constrain(
                q.sample(noise.normal((count, q.dynamics.series, self.target.space.size)))
            )
        pool = _pool(self._smoothed)
        if count > len(pool) and self.has_data:
            sweeps = THINNING * math.ceil((count - len(pool)) / CHAINS)
            pool = torch.cat([pool, *itertools.islice(path_chains(q, noise), 0, sweeps, THINNING)])
        elif count > len(pool):
            warn(
                f"Only {len(pool):,} paths were saved, so some repeat. For fresh ones, use ivi.load(path, "
                "data=...)."
            )
        return self.target.space.constrain(pool[noise.permutation(max(count, len(pool)))[:count] % len(pool)])


def _pool(smoothed: Smoothed) -> Tensor:
    return smoothed.mean + smoothed.sd * smoothed.pool


def _by_name(names: list[str], values: Tensor) -> dict[str, float | None]:
    return {
        name: value if math.isfinite(value) else None
        for name, value in zip(names, values.tolist(), strict=True)
    }


def _total_evidence(filters: Weights, log_weights: Tensor, reliable: bool) -> Evidence:
    """The series are independent, so estimates, bounds and their variances all add."""
    bounds = [importance_evidence(series) for series in log_weights.mT]
    return Evidence(
        estimate=float(filters.log_mean.sum()),
        standard_error=float(filters.log_mean_error.norm()),
        lower=sum(item.lower for item in bounds),
        upper=sum(item.upper for item in bounds),
        lower_error=math.hypot(*(item.lower_error for item in bounds)),
        upper_error=math.hypot(*(item.upper_error for item in bounds)),
        upper_supported=all(item.upper_supported for item in bounds),
        reliable=reliable,
    )
