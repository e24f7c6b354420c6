"""Any source of rows as tidy frames: named columns, trimmed text, NaN in missing cells."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from torch import Tensor

from inclusive_vi.data.reading import limits, sources
from inclusive_vi.data.reading.arrays import ArrayFile, array_frame, is_npy
from inclusive_vi.data.reading.columns import counted, listed
from inclusive_vi.data.reading.delimited import read_delimited
from inclusive_vi.data.reading.options import ReadingOptions
from inclusive_vi.data.reading.tidying import tidy
from inclusive_vi.data.reading.workbook import read_workbook
from inclusive_vi.errors import InclusiveVIError, warn

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGED = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    SyntaxError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


def read_table(data: Any, options: ReadingOptions) -> tuple[pd.DataFrame, list[str]]:
    """The whole table, and notes on how it was read."""
    notes: list[str] = []
    (frame,) = _frames(data, options, None, notes)
    return frame, notes


def read_chunks(data: Any, options: ReadingOptions, chunk_rows: int | None) -> Iterator[pd.DataFrame]:
    """The table in order, at most `chunk_rows` at a time. Notes become warnings."""
    notes: list[str] = []
    for frame in _frames(data, options, chunk_rows, notes):
        while notes:
            warn(notes.pop(0))
        yield frame
    for note in notes:
        warn(note)


def _frames(
    data: Any, options: ReadingOptions, chunk_rows: int | None, notes: list[str]
) -> Iterator[pd.DataFrame]:
    is_file = isinstance(data, str | os.PathLike) and not sources.is_named_set(data)
    name = os.fspath(data) if isinstance(data, str | os.PathLike) else "the table"
    rows, first, last = 0, None, None
    for frame in _from_file(data, name, options, chunk_rows, notes) if is_file else _from_memory(data):
        frame.attrs.update(source=name, stated_decimal=options.decimal)
        step = chunk_rows or max(len(frame), 1)
        if chunk_rows is None:
            limits.check_cells(len(frame), frame.shape[1], name)
        for start in range(0, len(frame), step):
            chunk = tidy(frame.iloc[start : start + step], options, chunk_rows is None, notes)
            if len(chunk):
                rows, first, last = rows + len(chunk), first if rows else chunk.index[0], chunk.index[-1]
                yield chunk
    if first is None or last is None:
        raise InclusiveVIError(f"There are no rows of data in {name}.")
    if is_file and (blank := last - first + 1 - rows):
        notes.append(f"Skipped {counted(blank, 'blank row')} in {name}.")


def _from_memory(data: Any) -> Iterator[pd.DataFrame]:
    target = None
    if sources.is_named_set(data):
        data, target = sources.named_set(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: _plain(values) for name, values in data.items()})
        except ValueError as error:
            raise InclusiveVIError(
                f"The columns must be one-dimensional and of one length ({error})."
            ) from None
    if isinstance(data, pd.Series):
        data = data.to_frame()
    frame = _index_as_columns(data) if isinstance(data, pd.DataFrame) else array_frame(_plain(data))
    frame.attrs["target"] = target
    yield frame


def _plain(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A named, dated or worded index is data; a counting one only numbers the rows."""
    frame = frame.copy(deep=False)
    frame.attrs = {}
    if isinstance(frame.columns, pd.MultiIndex):
        frame.columns = [" ".join(map(str, parts)) for parts in frame.columns]
    index = frame.index
    if any(name is not None for name in index.names) or index.dtype.kind not in "iu":
        unnamed = "date" if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else "index"
        names = [unnamed if name is None else str(name) for name in index.names]
        if len(set(names)) == len(names) and not set(names) & set(map(str, frame.columns)):
            frame = frame.reset_index(names=names)
            frame.attrs["index_columns"] = names
    return frame


def _from_file(
    path: Any, name: str, options: ReadingOptions, chunk_rows: int | None, notes: list[str]
) -> Iterator[pd.DataFrame]:
    """The format is told by the file's first bytes, since names mislead."""
    path = sources.locate(path)
    try:
        with path.open("rb") as stream:
            magic = stream.read(8)
        if is_npy(path):
            yield from ArrayFile(path).frames(chunk_rows)
        elif magic.startswith(b"PAR1"):
            yield from _read_parquet(path, name, chunk_rows)
        elif magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise InclusiveVIError(
                f"{name} is an old or password-protected Excel file. Save it as xlsx or CSV."
            )
        else:
            opener = _opener(path, magic, name)
            frames = (
                read_workbook(path, name, options, notes)
                if opener is None
                else read_delimited(opener, name, options, chunk_rows, notes)
            )
            for frame in frames:
                frame.attrs["by_hand"] = True
                yield frame
    except InclusiveVIError:
        raise
    except PermissionError:
        raise InclusiveVIError(f"No permission to read {name}.") from None
    except _DAMAGED as error:
        raise InclusiveVIError(f"Cannot read {name}: it may be damaged or cut short ({error}).") from error


def _opener(path: Path, magic: bytes, name: str) -> Callable[[], IO[bytes]] | None:
    """What opens the file's text, or None for a workbook."""
    if not magic.startswith(b"PK\x03\x04"):
        open_file = next((opens for mark, opens in _COMPRESSED.items() if magic.startswith(mark)), open)
        return lambda: open_file(path, "rb")
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.namelist()
            if not member.endswith("/") and not member.startswith("__MACOSX")
        ]
    if "xl/workbook.xml" in members:
        return None
    if len(members) != 1 or members[0].endswith(".npy"):
        raise InclusiveVIError(
            f"{name} is an archive of {listed(members)}. Save one table as CSV, xlsx, Parquet or npy."
        )

    def open_member() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(members[0])

    return open_member


def _read_parquet(path: Path, name: str, chunk_rows: int | None) -> Iterator[pd.DataFrame]:
    from pyarrow import parquet

    with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        limits.check_cells(0 if chunk_rows else file.metadata.num_rows, file.metadata.num_columns, name)
        start = 1
        for batch in file.iter_batches(chunk_rows, use_threads=False) if chunk_rows else [file.read()]:
            frame = batch.to_pandas()
            for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
                if isinstance(index, dict) and index["name"]:  # a named range is stored as its bounds alone
                    values = index["start"] + index["step"] * np.arange(start - 1, start - 1 + len(frame))
                    frame.index = pd.Index(values, name=index["name"])
            frame = _index_as_columns(frame)
            frame.index = pd.RangeIndex(start, start + len(frame))
            start += len(frame)
            yield frame
