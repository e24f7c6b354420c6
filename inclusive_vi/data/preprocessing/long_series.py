"""Sequences: a long table with a row for each step, and a column that names the sequence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from inclusive_vi.data.preprocessing import column_roles, timeline
from inclusive_vi.data.preprocessing.grouping import group_rows, unit_codes
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.tabular import Names
from inclusive_vi.data.reading.columns import (
    as_names,
    counted,
    find_column,
    find_columns,
    is_numeric,
    listed,
    number_matrix,
    source,
)
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame


class Sequences(Layout):
    """Becomes "y", (series, steps, columns), "length" and any "inputs". With one column, "y" is (series, steps).

    Values are used as they are, and an empty cell of "y" is an entry that was not observed.

    Args:
        by: The column that names each row's sequence.
        date: The column of dates, or of numbers, that orders a sequence's rows. Detected by default; without
            one, the rows stay in their order.
        inputs: Columns of covariates or controls.
        day_first: Whether 01/02/2024 is in February. Needed only if the column does not show it.
        target: The one column to model.
        features: The columns to model. By default all others that hold numbers.
        drop: Columns to leave out.
    """

    exchangeable = False
    stored = (*Layout.stored, "date_column", "observed", "covariates")
    by: str

    def __init__(
        self,
        by: str | int,
        *,
        date: str | int | None = None,
        inputs: Names = None,
        day_first: bool | None = None,
        target: str | int | None = None,
        features: Names = None,
        drop: Names = None,
    ) -> None:
        super().__init__()
        self.by, self.date, self.day_first, self.drop = str(by), date, day_first, as_names(drop)
        self.observed, self.covariates = [*as_names(target), *as_names(features)], as_names(inputs)
        self.date_column: str | None = None

    def fit(self, frame: DataFrame) -> list[str]:
        by = find_column(frame, self.by, "sequence column")
        self.observed, self.covariates = (
            find_columns(frame, self.observed),
            find_columns(frame, self.covariates),
        )
        rest = frame.drop(columns=[by, *find_columns(frame, self.drop), *self.observed, *self.covariates])
        date = (
            timeline.find_time_column(rest)
            if self.date is None
            else find_column(frame, self.date, "date column")
        )
        notes = ["No date column was found: the rows of a sequence keep their order."] * (date is None)
        if not self.observed:
            others = [name for name in rest.columns if name != date]
            ids = column_roles.named_ids(rest)
            self.observed = [name for name in others if is_numeric(frame, name) and name not in ids]
            if unused := [name for name in others if name not in self.observed]:
                notes.append(f"Left out {listed(unused)}: not a series of numbers.")
        if not self.observed:
            raise InclusiveVIError(f"No column of {source(frame)} holds numbers to model. Set data.features.")
        names, _, mask = group_rows(frame, by)
        self.date_column, self.inputs, self.labels = (
            date,
            [*self.observed, *self.covariates],
            {"series": names},
        )
        return [
            f"'{by}' has {counted(len(names), 'sequence')} of {mask.sum(1).min():,} to {mask.shape[1]:,} steps, "
            f"with {listed(self.observed, 4)} at each.",
            *notes,
        ]

    def transform(self, frame: DataFrame) -> Batch:
        _, index, mask = group_rows(frame, self.by, at_least=2)
        if self.date_column is not None:
            date, units = find_column(frame, self.date_column, "date column"), unit_codes(frame, self.by)[0]
            index[mask] = timeline.read_times(frame, date, self.day_first, units)[0]
        y = number_matrix(frame, find_columns(frame, self.observed), allow_missing=True)[index]
        y[~mask] = np.nan
        batch = {"y": y[..., 0] if len(self.observed) == 1 else y, "length": mask.sum(1)}
        if self.covariates:
            batch["inputs"] = number_matrix(frame, find_columns(frame, self.covariates))[index]
        return {name: torch.from_numpy(values) for name, values in batch.items()}
