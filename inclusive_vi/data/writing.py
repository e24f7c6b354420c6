"""Writing CSV files that a spreadsheet opens as text and numbers, never as formulas."""

from __future__ import annotations

import os
import re
from typing import IO, TYPE_CHECKING, Any

from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _defuse(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        value = f"'{value}"
    # Not every Python quotes a lone carriage return, which would start a new row.
    return re.sub(r"\r\n?", "\n", value) if "\r" in value else value


def write_csv(
    frame: DataFrame, destination: str | os.PathLike[str] | IO[str], *, append: bool = False
) -> None:
    """Write a frame as UTF-8, with an apostrophe before any text that a spreadsheet would evaluate.

    Args:
        append: Add rows to what is there, with no header.
    """
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(_defuse))
    header = not append and [_defuse(str(name)) for name in frame.columns]
    try:
        frame.to_csv(
            destination, mode="a" if append else "w", header=header, index=False, lineterminator="\n"
        )
    except BrokenPipeError:
        raise
    except OSError as error:
        name = destination if isinstance(destination, str | os.PathLike) else "the output"
        raise InclusiveVIError(f"Cannot write {name}: {error.strerror or error}.") from None
