"""Points in the plane, counted on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.reading.columns import cell, counted, find_columns, numbers, source
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame

_COUNT = "\0count"  # a name that no file's column has
_MOST_CELLS = 250_000


class PointPattern(Layout):
    """Rows of points become one row for each cell: "cell_x", "cell_y" and the count "y".

    The labels of "cell_x" and "cell_y" are the cells' centres. New rows are places, each in its own cell.

    Args:
        x: The column of the first coordinate.
        y: The column of the second.
        window: Where points were looked for: left, right, bottom, top. By default their bounding box.
        cells: How many cells along x and along y.
    """

    exchangeable = False
    stored = (*Layout.stored, "bounds")

    def __init__(
        self,
        *,
        x: str | int = "x",
        y: str | int = "y",
        window: Sequence[float] | None = None,
        cells: Sequence[int] = (16, 16),
    ) -> None:
        super().__init__()
        if not isinstance(cells, Sequence) or len(cells) != 2:
            raise InclusiveVIError(f"cells holds two counts, along x and along y, not {cells!r}.")
        require_at_least(2, **{"cells along x": cells[0], "cells along y": cells[1]})
        if math.prod(cells) > _MOST_CELLS:
            raise InclusiveVIError(f"A grid has at most {_MOST_CELLS:,} cells, not {math.prod(cells):,}.")
        if window is not None and not _is_window(window):
            raise InclusiveVIError(f"window is [left, right, bottom, top], each pair rising, not {window!r}.")
        self.columns, self.window, self.cells = [x, y], window, list(cells)
        self.bounds: list[float] = []

    def fit(self, frame: DataFrame) -> list[str]:
        self.inputs = find_columns(frame, self.columns, "coordinate column")
        if len(set(self.inputs)) != 2:
            raise InclusiveVIError(f"x and y both name the column '{self.inputs[0]}'. Give two columns.")
        places = self._places(frame)
        spanned = [end for axis in places.T for end in (axis.min(), axis.max())]
        self.bounds = [float(end) for end in (spanned if self.window is None else self.window)]
        if not _is_window(self.bounds):
            raise InclusiveVIError(f"The points of {source(frame)} span no area. Give the layout a window.")
        self.labels = {
            name: [repr(float(centre)) for centre in centres]
            for name, centres in zip(("cell_x", "cell_y"), self._centres(), strict=True)
        }
        if self.window is None:
            return [f"No window was given, so it is the smallest that holds the points: {self.bounds}."]
        return []

    def admit(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        import pandas as pd

        places = self._places(frame)
        inside = self._inside(places).all(1)
        if not inside.any():
            raise InclusiveVIError(f"No point of {source(frame)} lies in the window {self.bounds}. Widen it.")
        counts = np.zeros(self.cells)
        np.add.at(counts, tuple(self._codes(places[inside]).T), 1)
        centres = (axis.ravel() for axis in np.meshgrid(*self._centres(), indexing="ij"))
        grid = pd.DataFrame({**dict(zip(self.inputs, centres, strict=True)), _COUNT: counts.ravel()})
        outside = int((~inside).sum())
        return grid, [f"Left out {counted(outside, 'point')} outside the window."] if outside else []

    def transform(self, frame: DataFrame) -> Batch:
        places = self._places(frame)
        if len(outside := np.argwhere(~self._inside(places))):
            position, axis = outside[0]
            where = cell(frame, find_columns(frame, self.inputs)[axis], int(position))
            raise InclusiveVIError(
                f"The place in {where} is outside the window {self.bounds}. Remove its row."
            )
        codes = torch.from_numpy(self._codes(places).T.copy())
        counts = {"y": torch.tensor(frame[_COUNT].to_numpy())} if _COUNT in frame else {}
        return {"cell_x": codes[0], "cell_y": codes[1], **counts}

    def identify(self, frame: DataFrame) -> DataFrame:
        return frame[find_columns(frame, self.inputs)]

    def _places(self, frame: DataFrame) -> np.ndarray:
        return np.stack([numbers(frame, name) for name in find_columns(frame, self.inputs)], axis=1)

    def _edges(self) -> list[np.ndarray]:
        return [np.linspace(*self.bounds[2 * axis : 2 * axis + 2], self.cells[axis] + 1) for axis in (0, 1)]  # type: ignore[call-overload]

    def _centres(self) -> list[np.ndarray]:
        return [(edges[1:] + edges[:-1]) / 2 for edges in self._edges()]

    def _inside(self, places: np.ndarray) -> np.ndarray:
        return (places >= self.bounds[::2]) & (places <= self.bounds[1::2])

    def _codes(self, places: np.ndarray) -> np.ndarray:
        """A cell includes its lower edge, and the last one its upper edge too."""
        pairs = zip(places.T, self._edges(), strict=True)
        return np.stack([np.digitize(values, edges[1:-1]) for values, edges in pairs], axis=1).astype(
            np.int64
        )


def _is_window(ends: Sequence[float]) -> bool:
    return len(ends) == 4 and all(map(math.isfinite, ends)) and ends[0] < ends[1] and ends[2] < ends[3]
