"""Long tables, in which several rows make one unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from inclusive_vi.data.preprocessing.categories import note_near_twins
from inclusive_vi.data.preprocessing.tabular import Missing, Names, Tabular
from inclusive_vi.data.reading import limits
from inclusive_vi.data.reading.columns import as_names, counted, find_column, refuse_missing, source
from inclusive_vi.data.reading.labels import read_labels
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame


class Grouped(NamedTuple):
    """Units in the order in which they first appear, each with its rows in their order.

    Attributes:
        index: (units, longest): each place's position in the frame. Padding repeats the unit's first row.
        mask: (units, longest): which places are real.
    """

    names: list[str]
    index: np.ndarray  # type: ignore[assignment]
    mask: np.ndarray


def unit_codes(frame: DataFrame, by: str | int) -> tuple[np.ndarray, list[str]]:
    """Each row's unit (-1 for an empty cell), and the units' names."""
    codes, labels = read_labels(frame, find_column(frame, by, "group column"))
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([*map(numbers.get, labels), -1])[codes], list(numbers)


def group_rows(frame: DataFrame, by: str | int, at_least: int = 1) -> Grouped:
    """With `at_least` places for each unit."""
    codes, names = unit_codes(frame, by)
    refuse_missing(frame, find_column(frame, by), codes < 0)
    sizes = np.bincount(codes, minlength=len(names))
    longest = max(at_least, int(sizes.max(initial=0)))
    limits.check_cells(len(names) * longest, frame.shape[1], f"Padded to its largest group, {source(frame)}")
    mask = np.arange(longest) < sizes[:, None]
    places = (sizes.cumsum() - sizes)[:, None] + np.arange(longest) * mask
    return Grouped(names, np.argsort(codes, kind="stable")[places], mask)


class Groups(Tabular):
    """Makes each group of rows one unit, such as a patient with all their visits.

    It gives "x" (units, longest, features), "y" (units, longest), and "mask", which is true at the real places.
    The other arguments are those of the same names in `Table`.

    Args:
        by: The column that says which group a row is in. A group's rows need not be next to each other.
    """

    exchangeable = False
    stored = (*Tabular.stored, "longest")
    by: str

    def __init__(
        self,
        by: str | int,
        *,
        target: str | int | None = None,
        features: Names = None,
        drop: Names = None,
        categorical: Names = None,
        groups: Names = None,
        id: Names = None,
        positive: str | int | bool | None = None,
        missing: Missing = "refuse",
        standardise: bool = True,
        standardise_target: bool = False,
        keep_constant: bool = False,
    ) -> None:
        if not isinstance(by, str | int):
            raise InclusiveVIError(f"Groups takes one column as by, not {by!r}. Join several into one.")
        super().__init__(
            target=target,
            features=features,
            drop=[*as_names(drop), by],
            categorical=categorical,
            groups=groups,
            id=id,
            positive=positive,
            missing=missing,
            standardise=standardise,
            standardise_target=standardise_target,
            keep_constant=keep_constant,
        )
        self.by, self.longest = str(by), 1

    def fit(self, frame: DataFrame) -> list[str]:
        by, notes = find_column(frame, self.by, "group column"), super().fit(frame)
        if by == self.target_column:
            raise InclusiveVIError(f"'{by}' is the target, so it cannot give the groups too.")
        names, _, mask = group_rows(self._complete_rows(frame), by)
        self.labels["units"], self.longest = names, mask.shape[1]
        sizes = (
            f"'{by}' has {counted(len(names), 'group')} of {mask.sum(1).min():,} to {self.longest:,} rows."
        )
        return [*notes, sizes, *note_near_twins(by, names)]

    def transform(self, frame: DataFrame) -> Batch:
        _, index, mask = group_rows(frame, self.by, self.longest)
        batch = {name: tensor[torch.from_numpy(index)] for name, tensor in super().transform(frame).items()}
        return batch | {MASK: torch.from_numpy(mask)}

    def column_orders(self) -> list[list[str]]:
        return super().column_orders()[1:]

    def _needed(self, frame: DataFrame) -> list[str]:
        return [self.by, *super()._needed(frame)]
