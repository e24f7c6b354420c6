"""Arrays and `.npy` files as tables whose columns are numbered from 0."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from inclusive_vi.data.reading import limits
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame


def is_npy(path: Path) -> bool:
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as stream:
        return stream.read(6) == b"\x93NUMPY"


def flatten(array: np.ndarray) -> np.ndarray:
    """One row per entry of the first axis, so that a stack of images is a table."""
    return array.reshape(len(array), math.prod(array.shape[1:]))


def array_frame(values: Any, first_row: int = 0) -> DataFrame:
    import pandas as pd

    if isinstance(values, list | tuple):
        return pd.DataFrame(list(values))
    array = np.asanyarray(values)
    if array.ndim == 0 or array.dtype.kind == "c":
        raise InclusiveVIError(
            f"Cannot use this {type(values).__name__} as a table. Give a path, "
            "a DataFrame or an array of real numbers."
        )
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    index = pd.RangeIndex(first_row, first_row + len(array))
    return pd.DataFrame(array if array.dtype.names else flatten(array), index=index, copy=False)


class ArrayFile:
    """A `.npy` file, mapped and never unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        array = self.open()
        if array.ndim == 0:
            raise InclusiveVIError(f"{path} holds one number, not a table.")
        self.rows = len(array)
        self.columns = len(array.dtype.names or ()) or math.prod(array.shape[1:])
        self.is_plain = array.dtype.kind in "biuf"
        limits.check_columns(self.columns, str(path))

    def open(self) -> np.ndarray:
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except (ValueError, EOFError) as error:
            raise InclusiveVIError(
                f"Cannot read {self.path}: it is cut short or holds Python objects ({error}). "
                "Save an array of numbers."
            ) from None

    def frames(self, chunk_rows: int | None) -> Iterator[DataFrame]:
        if chunk_rows is None:
            limits.check_cells(self.rows, self.columns, str(self.path))
        step = chunk_rows or max(self.rows, 1)
        for start in range(0, self.rows, step):
            # Mapped afresh each time, so that pages already read do not count against the process.
            yield array_frame(np.array(self.open()[start : start + step]), start)
