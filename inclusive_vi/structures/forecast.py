"""Forecasts of time series, as a table with a row for each series and each step ahead."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical

from inclusive_vi.data.preprocessing.series import History
from inclusive_vi.data.preprocessing.timeline import later_times
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.series_checks import series_names
from inclusive_vi.modelling.series.state_distributions import Returned
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.prediction import spread_out
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.structures.shared import SharedFit

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 4096
_LONGEST_HORIZON = 5000


class SharedSeriesFit(SharedFit):
    """For `BayesianVolatility`, whose latents are shared and whose predictions are forecasts."""

    usual_options = {"horizon": 12}  # noqa: RUF012

    @torch.no_grad()
    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        if unknown := [name for name in options if name not in ("horizon", "interval")]:
            raise InclusiveVIError(
                f"predict takes no {', '.join(unknown)} for this model, only horizon and interval."
            )
        horizon = chosen_horizon(options.get("horizon"))
        if new_data is not None:
            raise InclusiveVIError(
                f"{type(self.model).__name__} forecasts from the end of the series it was fitted to. Leave "
                "out the new data, or fit again with it; StochasticVolatility takes new data."
            )
        points = self._predictive_draws
        noise = self.noise("forecast").normal((len(points), horizon, self.target.schema.rows))
        observations, states = self.model.forecast(self.target.space.constrain(points), noise)  # type: ignore[operator]
        names, interval = series_names(self.target.schema), options.get("interval", 0.9)
        yield forecast_table(
            self, names, fitted_history(self), Returned(observations, None), states, interval
        )


def chosen_horizon(horizon: int | None) -> int:
    horizon = 10 if horizon is None else horizon
    require_at_least(1, horizon=horizon)
    if horizon > _LONGEST_HORIZON:
        raise InclusiveVIError(f"horizon is at most {_LONGEST_HORIZON:,} steps, not {horizon:,}.")
    return horizon


def fitted_history(fit: Fit) -> History:
    """Where the training series end. It holds none of their values."""
    prices = getattr(fit.dataset.layout, "last_prices", [])
    return History(np.empty((0, 0)), fit.target.schema.labels.get("dates", []), prices)


def future_inputs(fit: Fit, given: Any, series: int, horizon: int) -> Tensor | None:
    if "inputs" not in fit.target.schema.shapes:
        if given is not None:
            raise InclusiveVIError("The model was fitted without inputs, so a forecast takes none.")
        return None
    wanted = (series, horizon, *fit.target.schema.shape("inputs")[1:])
    inputs = torch.as_tensor(() if given is None else given).to(
        fit.approximation.device, fit.approximation.dtype
    )
    if inputs.shape != wanted or not inputs.isfinite().all():
        raise InclusiveVIError(
            f"A forecast needs the inputs of the steps ahead: pass inputs= with finite values and the shape "
            f"{wanted}. Or add those steps to the series, with their observations missing, and use correct='auto' "
            "with no horizon."
        )
    return inputs.to(getattr(torch, fit.target.schema.dtypes.get("inputs", ""), inputs.dtype))


def simulated_table(
    fit: Fit,
    dynamics: Dynamics,
    names: list[str],
    history: History,
    last: Tensor,
    inputs: Tensor | None,
    horizon: int,
    interval: float,
    noise: Noise,
) -> pd.DataFrame:
    """From draws of each series' `last` state."""
    inputs = None if inputs is None else inputs.transpose(0, 1)
    with seeded(fit.seed, "ahead"):
        ahead = torch.stack(dynamics.simulate(last, [None] * horizon if inputs is None else inputs, noise), 1)
    states = dynamics.named(ahead)
    states |= fit.model.derived(states["state"])  # type: ignore[operator]
    states = {name: value.to(ahead.dtype) for name, value in states.items()}
    return forecast_table(fit, names, history, dynamics.emission(ahead, inputs), states, interval)


def forecast_table(
    fit: Fit, names: list[str], history: History, observations: Returned, states: Values, interval: float
) -> pd.DataFrame:
    """`observations` and `states` have the axes (draws, horizon, series) first."""
    import pandas as pd

    draws, horizon, series = states["state"].shape[:3]
    shape = (draws, horizon, series, *fit.target.schema.shape("y")[1:])
    drawn, figures = observation_figures(observations, shape, interval, fit.seed)
    for name, values in states.items():
        figures |= {f"{name}_{key}": value for key, value in quantiles(values, interval).items()}
    if history.last_prices:
        prices = drawn.new_tensor(history.last_prices) * drawn.cumsum(1).exp()
        figures |= {f"price_{key}": value for key, value in quantiles(prices, interval).items()}
    columns: dict[str, Any] = {
        "series": np.repeat(names, horizon),
        "step": np.tile(np.arange(1, horizon + 1), series),
    }
    if len(history.dates) > 1:
        columns["date"] = later_times(history.dates, horizon) * series
    by_row = {name: np.concatenate(value.swapaxes(0, 1)) for name, value in figures.items()}
    return pd.DataFrame(columns | spread_out(by_row))


def observation_figures(
    observations: Returned, shape: tuple[int, ...], interval: float, seed: int
) -> tuple[Tensor, dict[str, np.ndarray]]:
    """Draws of this shape, (draws, steps, series, ...), and their means, sds and quantiles."""
    distribution, axes = observations.distribution, len(shape) - 3
    with seeded(seed, "forecast"), validation(False):
        drawn = observations.sample(shape, axes)
    drawn = drawn if drawn.is_floating_point() else drawn.float()
    means, within = drawn, drawn.new_zeros(())
    if not isinstance(distribution, Categorical):  # whose moments torch gives as NaN
        with suppress(NotImplementedError):
            means, variances = (
                observations.unflatten(moment, axes).expand(shape)
                for moment in (distribution.mean, distribution.variance)
            )
            within = variances.mean(0)
    moments = {"mean": means.mean(0).cpu().numpy(), "sd": (within + means.var(0)).sqrt().cpu().numpy()}
    return drawn, moments | quantiles(drawn, interval)
