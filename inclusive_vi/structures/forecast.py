"""Forecasts of time series, as a table with a row for each series and each step ahead."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from inclusive_vi.data.preprocessing.series import History, Series
from inclusive_vi.data.preprocessing.timeline import later_times
from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.series.series_checks import series_names
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.prediction import spread_out
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import seeded
from inclusive_vi.structures.shared import SharedFit

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 4096
_LONGEST_HORIZON = 5000


class SharedSeriesFit(SharedFit):
    """For `BayesianVolatility`, whose latents are shared and whose predictions are forecasts."""

    @torch.no_grad()
    def predict_chunks(self, new_data: Any = None, **options: Any) -> Iterator[pd.DataFrame]:
        horizon = chosen_horizon(options)
        if new_data is not None:
            raise InclusiveVIError(
                f"{type(self.model).__name__} forecasts from the end of the series it was fitted to. Leave "
                "out the new data, or fit again with it; StochasticVolatility takes new data."
            )
        points = self._predictive_draws
        noise = self.noise("forecast").normal((len(points), horizon, self.target.schema.rows))
        observations, states = self.model.forecast(self.target.space.constrain(points), noise)  # type: ignore[operator]
        yield forecast_table(self, fitted_history(self), observations, states)


def chosen_horizon(options: Mapping[str, Any]) -> int:
    if unknown := [name for name in options if name != "horizon"]:
        raise InclusiveVIError(f"predict takes no {', '.join(unknown)} for a time series, only horizon.")
    horizon = 10 if options.get("horizon") is None else options["horizon"]
    require_at_least(1, horizon=horizon)
    if horizon > _LONGEST_HORIZON:
        raise InclusiveVIError(f"horizon is at most {_LONGEST_HORIZON:,} steps, not {horizon:,}.")
    return horizon


def fitted_history(fit: Fit) -> History:
    """Where the training series end. It holds none of their values."""
    prices = getattr(fit.dataset.layout, "last_prices", [])
    return History(np.empty((0, 0)), fit.target.schema.labels.get("dates", []), prices)


def new_history(fit: Fit, data: Any) -> History:
    import pandas as pd

    from inclusive_vi.data.convert import as_dataset
    from inclusive_vi.data.preprocessing.categories import rows_where
    from inclusive_vi.data.reading import frames

    layout, schema = fit.dataset.layout, fit.target.schema
    wanted = ", ".join(map(str, (schema.rows, "steps", *schema.shape("y")[1:])))
    if not isinstance(data, Table | pd.DataFrame | str | os.PathLike):
        y = (
            as_dataset(data if isinstance(data, Mapping) else {"y": data})
            .train.take()
            .get("y", torch.empty(0))
        )
        if y.ndim < 2 or (len(y), *y.shape[2:]) != (schema.rows, *schema.shape("y")[1:]):
            raise InclusiveVIError(f"The new 'y' needs the shape ({wanted}), but has {tuple(y.shape)}.")
        return History(y.cpu().numpy(), [], [])
    if not isinstance(layout, Series):
        raise InclusiveVIError(
            f"The fit took arrays, so give the new data as {{'y': array}} of shape ({wanted})."
        )
    options = fit.reading_options(data if isinstance(data, Table) else Table(data))
    options = dataclasses.replace(options, test_fraction=0.0)
    options.check()
    frame = frames.read_table(options.path, options)[0]
    return layout.history(
        frame[rows_where(frame, options.where, must_match=True)] if options.where else frame
    )


def forecast_table(fit: Fit, history: History, observations: Distribution, states: Values) -> pd.DataFrame:
    """`observations` and `states` have the axes (draws, horizon, series) first."""
    import pandas as pd

    names, (draws, horizon, series) = series_names(fit.target.schema), states["state"].shape[:3]
    shape = (draws, horizon, series, *fit.target.schema.shape("y")[1:])
    observations = observations.expand(shape[: len(shape) - len(observations.event_shape)])
    with seeded(fit.seed, "forecast"):
        drawn = observations.sample().to(states["state"].dtype)
    figures = _moments(observations, drawn) | quantiles(drawn)
    for name, values in states.items():
        figures |= {f"{name}_{key}": value for key, value in quantiles(values).items()}
    if history.last_prices:
        prices = drawn.new_tensor(history.last_prices) * drawn.cumsum(1).exp()
        figures |= {f"price_{key}": value for key, value in quantiles(prices).items()}
    columns: dict[str, Any] = {
        "series": np.repeat(names, horizon),
        "step": np.tile(np.arange(1, horizon + 1), series),
    }
    if len(history.dates) > 1:
        columns["date"] = later_times(history.dates, horizon) * series
    by_row = {name: np.concatenate(value.swapaxes(0, 1)) for name, value in figures.items()}
    return pd.DataFrame(columns | spread_out(by_row))


def _moments(observations: Distribution, drawn: Tensor) -> dict[str, np.ndarray]:
    means, within = drawn, drawn.new_zeros(())
    if not isinstance(observations, Categorical):  # whose moments torch gives as NaN
        with suppress(NotImplementedError):
            means, within = observations.mean, observations.variance.mean(0)
    return {"mean": means.mean(0).cpu().numpy(), "sd": (within + means.var(0)).sqrt().cpu().numpy()}
