"""Time series: a table with a row for each date and a column for each series."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from inclusive_vi.data.preprocessing import column_roles, timeline
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.reading.columns import (
    as_names,
    cell,
    counted,
    find_column,
    find_columns,
    listed,
    number_matrix,
    source,
)
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.series_checks import FEWEST_OBSERVATIONS

if TYPE_CHECKING:
    from pandas import DataFrame


class History(NamedTuple):
    """
    Attributes:
        y: (series, steps).
        dates: Of the steps; empty if the table has none.
        last_prices: Of each series on the last date, where prices became returns; otherwise empty.
    """

    y: np.ndarray
    dates: list[str]
    last_prices: list[float]


class Series(Layout):
    """Becomes "y", (series, steps), in order of date, with NaN for empty cells. Each row is one step.

    Args:
        date: The column of dates, or of numbers that give the order. Detected by default; without one, the
            rows stay in their order.
        log_returns: Take the columns for prices, and model log(price / previous price).
        day_first: Whether 01/02/2024 is in February. Needed only if the column does not show it.
        target: The one column to model.
        features: The columns to model. By default all that hold numbers.
        drop: Columns to leave out.
    """

    exchangeable = False
    stored = (*Layout.stored, "date_column", "last_prices")

    def __init__(
        self,
        *,
        date: str | int | None = None,
        log_returns: bool = False,
        day_first: bool | None = None,
        target: str | int | None = None,
        features: list[str | int] | str | None = None,
        drop: list[str | int] | str | None = None,
    ) -> None:
        super().__init__()
        self.date, self.log_returns, self.day_first = date, log_returns, day_first
        self.chosen, self.drop = [*as_names(target), *as_names(features)], as_names(drop)
        self.date_column: str | None = None
        self.last_prices: list[float] = []
        self._has_training_rows = False

    def fit(self, frame: DataFrame) -> list[str]:
        dropped, chosen = find_columns(frame, self.drop), find_columns(frame, self.chosen, "series column")
        if self.date is None:
            self.date_column = timeline.find_time_column(frame.drop(columns=[*dropped, *chosen]))
        else:
            self.date_column = find_column(frame, self.date, "date column")
        others = [
            name
            for name in dict.fromkeys(chosen or frame.columns)
            if name not in (self.date_column, *dropped)
        ]
        self.inputs = (
            others if chosen else [name for name in others if column_roles.role(frame, name) == "numbers"]
        )
        if not self.inputs:
            raise InclusiveVIError(
                f"No column of {source(frame)} holds a series of numbers. Set data.features."
            )
        y, dates, self.last_prices = self.history(frame)
        for name, series in zip(self.inputs, y, strict=True):
            self._require_usable(series[~np.isnan(series)], f"column '{name}' of {source(frame)}")
        self.labels = {"series": list(self.inputs)} | ({"dates": dates} if dates else {})
        notes = (
            timeline.describe_gap(dates)
            if dates
            else ["No date column was found: the rows keep their order."]
        )
        if unused := [name for name in others if name not in self.inputs]:
            notes.append(f"Left out {listed(unused)}: not a series of numbers.")
        if missing := int(np.isnan(y).sum()):
            why = " A missing price leaves out the returns on both sides of it." if self.log_returns else ""
            notes.append(f"Missing, and taken as not observed: {counted(missing, 'value')}.{why}")
        self._has_training_rows = False
        return notes

    def admit(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        """The training rows come first. Held-out ones are only left out, so that forecasts can be tried."""
        if not self._has_training_rows:
            self._has_training_rows = True
            return frame, []
        if self.date_column is not None:
            first = timeline.read_times(frame, find_column(frame, self.date_column), self.day_first)[1][0]
            if not timeline.comes_after(first, last := self.labels["dates"][-1]):
                raise InclusiveVIError(
                    f"The held-out rows begin on {first}, but the training rows run to {last}. "
                    "Sort the table from its earliest date to its latest."
                )
        return frame.iloc[:0], [f"Left out of the fit, and not scored: {counted(len(frame), 'row')}."]

    def transform(self, frame: DataFrame) -> Batch:
        return {"y": torch.from_numpy(self.history(frame).y) if len(frame) else torch.zeros(0, 0)}

    def history(self, frame: DataFrame) -> History:
        names = find_columns(frame, self.inputs, "series column")
        values = number_matrix(frame, names, allow_missing=True)
        order = np.arange(len(frame))
        dates: list[str] = []
        if self.date_column is not None:
            date = find_column(frame, self.date_column, "date column")
            order, dates = timeline.read_times(frame, date, self.day_first)
        if not self.log_returns:
            return History(np.ascontiguousarray(values[order].T), dates, [])
        if len(wrong := np.argwhere(values <= 0)):
            row, column = wrong[0]
            raise InclusiveVIError(
                f"The price {values[row, column]:g} in {cell(frame, names[column], int(row))} is not "
                "positive, so it has no log return. Correct it or empty the cell; if these are returns "
                "already, set the layout's log_returns to false."
            )
        returns = np.diff(np.log(values[order]), axis=0)
        return History(np.ascontiguousarray(returns.T), dates[1:], values[order[-1]].tolist())

    def _require_usable(self, values: np.ndarray, where: str) -> None:
        noun = "return" if self.log_returns else "value"
        if len(values) < FEWEST_OBSERVATIONS:
            raise InclusiveVIError(
                f"The series in {where} is too short: it gives {counted(len(values), noun)}, and a fit needs "
                f"at least {FEWEST_OBSERVATIONS}. Add rows, or list it in data.drop."
            )
        if np.ptp(values) <= (1e-13 if self.log_returns else 0.0):
            raise InclusiveVIError(
                f"The series in {where} is constant: every {noun} is {values[0]:g}. List it in data.drop."
            )
