"""Large `.npy` tables, left on disk and preprocessed a minibatch at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.preprocessing.moments import Moments
from inclusive_vi.data.preprocessing.tabular import Tabular
from inclusive_vi.data.reading import sources
from inclusive_vi.data.reading.arrays import ArrayFile, flatten, is_npy
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows

if TYPE_CHECKING:
    from pandas import DataFrame


MAP_FROM_CELLS = 2_000_000
_CHUNK_CELLS = 250_000


class MappedRows(Rows):
    """Some rows of a `.npy` file: those in `rows`, or all but the sorted positions `without`."""

    def __init__(
        self, file: ArrayFile, layout: Tabular, rows: range | np.ndarray, without: np.ndarray | None = None
    ) -> None:
        super().__init__()
        self.file, self.layout, self._rows = file, layout, rows
        # How many kept rows precede each one left out: a search in this replaces a list of all kept rows.
        self._gaps = None if without is None else without - np.arange(len(without))
        self.count = len(rows) - (0 if without is None else len(without))
        self._array = file.open()
        self.use_layout()

    def use_layout(self) -> None:
        """Take the layout's present choice of columns."""
        self._inputs = np.array([int(name) for name in self.layout.inputs], dtype=np.intp)
        self._target = None if self.layout.target_column is None else int(self.layout.target_column)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._array = self.file.open()

    def positions(self, index: Tensor | slice) -> np.ndarray:
        wanted = np.arange(*index.indices(self.count)) if isinstance(index, slice) else index.cpu().numpy()
        if self._gaps is not None:
            return wanted + np.searchsorted(self._gaps, wanted, side="right")
        return wanted + self._rows.start if isinstance(self._rows, range) else self._rows[wanted]

    def _raw(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        block = flatten(self._array[positions])
        features = block.take(self._inputs, axis=1).astype(np.float64, copy=False)
        return features, None if self._target is None else block[:, self._target].astype(np.float64)

    def _gather(self, index: Tensor | slice) -> Batch:
        features, target = self._raw(self.positions(index))
        batch = {"x": self.layout.scale_features(features)}
        if target is not None and "y" in self.layout.labels:
            batch["y"] = torch.from_numpy(target == float(self.layout.labels["y"][1])).double()
        elif target is not None:
            batch["y"] = torch.from_numpy((target - self.layout.target_centre) / self.layout.target_scale)
        return batch

    def scan(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Every row as stored, refusing cells that are not finite and classes that were not fitted."""
        step = max(1, _CHUNK_CELLS // self.file.columns)
        classes = [float(label) for label in self.layout.labels.get("y", [])]
        for start in range(0, self.count, step):
            positions = self.positions(slice(start, start + step))
            features, target = self._raw(positions)
            self._refuse(~np.isfinite(features), positions, self._inputs, "is missing or infinite")
            if target is not None:
                self._refuse(
                    ~np.isfinite(target)[:, None], positions, [self._target], "is missing or infinite"
                )
                if classes:
                    self._refuse(
                        ~np.isin(target, classes)[:, None],
                        positions,
                        [self._target],
                        "is neither of the training classes",
                    )
            yield features, target

    def _refuse(self, bad: np.ndarray, positions: np.ndarray, columns: Any, fault: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InclusiveVIError(
                f"The value in row {positions[row]}, column '{columns[column]}' of {self.file.path} {fault}. "
                "Correct it or remove the row."
            )


def array_file(path: Any) -> ArrayFile | None:
    if not isinstance(path, str | os.PathLike) or sources.is_named_set(path):
        return None
    found = sources.locate(path)
    return file if is_npy(found) and (file := ArrayFile(found)).is_plain else None


def map_table(
    file: ArrayFile,
    path: Any,
    layout: Tabular,
    held_out: np.ndarray | range,
    test_path: Any,
    notes: list[str],
) -> Dataset:
    layout.choose_columns(_frame({str(column): [0.5] for column in range(file.columns)}, file))
    if isinstance(held_out, range):
        train = MappedRows(file, layout, range(held_out.start))
    else:
        train = MappedRows(file, layout, range(file.rows), without=held_out)
    notes += _fit(layout, train)
    train.use_layout()

    test: Rows | None = MappedRows(file, layout, held_out) if len(held_out) else None
    if test_path is not None:
        other = array_file(test_path)
        if other is None or other.columns != file.columns:
            raise InclusiveVIError(
                f"data.test_path must be a .npy file with the {file.columns:,} columns of {path}."
            )
        test = MappedRows(other, layout, range(other.rows))
    if isinstance(test, MappedRows):
        for _ in test.scan():
            pass
    return Dataset(train, test, layout, notes)


def _frame(columns: dict[str, Any], file: ArrayFile) -> DataFrame:
    import pandas as pd

    frame = pd.DataFrame(columns)
    frame.attrs["source"] = str(file.path)
    return frame


def _fit(layout: Tabular, train: MappedRows) -> list[str]:
    feature_moments, target_moments = Moments(len(layout.inputs)), Moments(1)
    some_targets = np.zeros(0)  # three values are enough to tell classes from numbers
    for features, target in train.scan():
        feature_moments.add(features)
        if target is not None:
            target_moments.add(target[:, None])
            if len(some_targets) < 3:
                some_targets = np.union1d(some_targets, target)[:3]
    notes = layout.fit_features(feature_moments)
    notes += layout.fit_target(_frame({str(layout.target_column): some_targets}, train.file))
    if layout.target_column is not None and layout.standardise_target and "y" not in layout.labels:
        layout.target_centre = float(target_moments.mean[0])
        layout.target_scale = float(target_moments.scale[0])
    return notes
