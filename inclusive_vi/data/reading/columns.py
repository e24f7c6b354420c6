"""Finding columns by name and reading their cells, with errors that name the cell. Imports no pandas."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inclusive_vi.data.reading import spelling
from inclusive_vi.errors import InclusiveVIError, suggest

if TYPE_CHECKING:
    from pandas import DataFrame


@functools.lru_cache(maxsize=1 << 16)
def fold(name: str | int) -> str:
    """A name without the differences of case, spacing and Unicode form that people overlook."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", str(name)).casefold()).strip()


def as_names(names: str | int | Iterable[str | int] | None) -> list[str]:
    if names is None:
        return []
    return (
        [str(name) for name in names]
        if isinstance(names, Iterable) and not isinstance(names, str)
        else [str(names)]
    )


def listed(names: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def source(frame: DataFrame) -> str:
    return frame.attrs.get("source", "the table")


def cell(frame: DataFrame, name: str, position: int) -> str:
    """Where a cell is, for a message. Rows are numbered as a spreadsheet shows the file."""
    return f"row {frame.index[position]}, column '{name}' of {source(frame)}"


def match_column(frame: DataFrame, name: str | int) -> str | None:
    """The column of this name in any letter case, or None. Numbered columns also count back from -1."""
    name = str(name)
    if name in frame.columns:
        return name
    if re.fullmatch(r"-\d+", name) and all(str(column).isdigit() for column in frame.columns):
        return frame.columns[int(name)] if -int(name) <= frame.shape[1] else None
    wanted = fold(name)
    found = [column for column in frame.columns if fold(column) == wanted]
    if len(found) > 1:
        raise InclusiveVIError(
            f"'{name}' could be any of {listed(found)} in {source(frame)}. Spell it exactly."
        )
    return found[0] if found else None


def find_columns(frame: DataFrame, names: Iterable[str | int], role: str = "column") -> list[str]:
    """The frame's own spelling of each name. All that are absent are refused together."""
    found = [(name, match_column(frame, name)) for name in names]
    exact = {column for name, column in found if column == str(name)}
    # With columns `a` and `A` both wanted, one of them cannot stand in for the other.
    absent = [
        str(name) for name, column in found if column is None or (column != str(name) and column in exact)
    ]
    present = [column for _, column in found if column is not None]
    if absent:
        others = list(frame.columns.difference(present, sort=False))
        advice = suggest(absent[0], others) if others else ""
        plural = "s" if len(absent) > 1 else ""
        raise InclusiveVIError(f"No {role}{plural} {listed(absent, 30)} in {source(frame)}. {advice}".strip())
    return present


def find_column(frame: DataFrame, name: str | int, role: str = "column") -> str:
    return find_columns(frame, [name], role)[0]


def is_numeric(frame: DataFrame, name: str) -> bool:
    return frame[name].dtype.kind in "biuf"


def distinct(frame: DataFrame, name: str) -> tuple[np.ndarray, list[Any]]:
    """A code for each row (-1 if missing) and the distinct values, so that each is parsed once."""
    codes, values = frame[name].factorize()
    return codes, values.tolist()


def labelled(frame: DataFrame, name: str) -> tuple[np.ndarray, list[str]]:
    codes, values = distinct(frame, name)
    return codes, [spelling.spell(value) for value in values]


def first_with(codes: np.ndarray, code: int) -> int:
    return int(np.argmax(codes == code))


def refuse_missing(
    frame: DataFrame, name: str, absent: np.ndarray, advice: str = "Fill it in or remove the row."
) -> None:
    if absent.any():
        count = int(absent.sum())
        more = f" ({count:,} in that column)" if count > 1 else ""
        raise InclusiveVIError(f"Missing value in {cell(frame, name, int(absent.argmax()))}{more}. {advice}")


def numbers(frame: DataFrame, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column as finite float64, however its numbers are spelled. Missing cells are NaN if allowed."""
    if is_numeric(frame, name):
        values = frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        values = _parse(frame, name)
    if not np.isfinite(values).all():
        if np.isinf(values).any():
            where = cell(frame, name, int(np.isinf(values).argmax()))
            raise InclusiveVIError(f"Infinite value in {where}. Correct it, or empty the cell.")
        if not allow_missing:
            refuse_missing(frame, name, np.isnan(values))
    return values


def number_matrix(frame: DataFrame, names: list[str], *, allow_missing: bool = False) -> np.ndarray:
    """`numbers` for many columns at once, as a new array (rows, columns)."""
    block = frame[names]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in block.dtypes):
        # pandas holds columns, and torch transposes them to rows faster than NumPy does.
        matrix = torch.from_numpy(block.to_numpy(np.float64, copy=True)).contiguous().numpy()
        if np.isfinite(matrix).all():
            return matrix
    return np.stack([numbers(frame, name, allow_missing=allow_missing) for name in names], axis=1)


def count_missing(frame: DataFrame, names: list[str]) -> dict[str, int]:
    """The number of missing cells in each of these columns that has any."""
    dtypes = frame.dtypes.to_dict()
    can_miss = [
        name for name in names if not (isinstance(dtypes[name], np.dtype) and dtypes[name].kind in "biu")
    ]
    counts = frame[can_miss].isna().to_numpy().sum(0)
    return {name: int(count) for name, count in zip(can_miss, counts, strict=True) if count}


def _parse(frame: DataFrame, name: str) -> np.ndarray:
    codes, values = distinct(frame, name)
    texts = [value for value in values if isinstance(value, str)]
    # Among a workbook's numbers, a lone "no" is a stray word and not a zero.
    truth = spelling.is_truth(texts) and all(isinstance(value, str) or value in (0, 1) for value in values)
    shown = frame.attrs.get("stated_decimal") or spelling.decimal_mark(texts)
    decimal = shown or frame.attrs.get("decimal")
    in_doubt = decimal is None or frame.attrs.get("decimal") not in (None, decimal)
    parsed = np.full(len(values) + 1, np.nan)  # the last entry is for code -1
    for code, value in enumerate(values):
        number: Any = None
        if isinstance(value, str):
            if in_doubt and spelling.is_ambiguous(value):
                raise InclusiveVIError(
                    f"'{value}' in {cell(frame, name, first_with(codes, code))} could have a decimal mark "
                    "or a thousands separator. Set data.decimal to '.' or ','."
                )
            number = (
                spelling.TRUTH[value.casefold()] if truth else spelling.read_number(value, decimal or ".")
            )
        elif isinstance(value, Number | np.bool_) and not isinstance(value, complex):
            number = value
        if number is None:
            mark = f" with '{decimal}' as the decimal mark" if spelling.is_number(str(value)) else ""
            raise InclusiveVIError(
                f"'{str(value)[:60]}' in {cell(frame, name, first_with(codes, code))} is not a number{mark}. "
                "Correct the cell, or list the word in data.missing_values; "
                "a column of categories goes in data.categorical."
            )
        parsed[code] = number
    _refuse_mixed_units(frame, name, codes, values, parsed)
    return parsed[codes]


def _refuse_mixed_units(
    frame: DataFrame, name: str, codes: np.ndarray, values: list[Any], parsed: np.ndarray
) -> None:
    """Dollars among euros, or 12 among percentages, which are read as fractions."""
    units = [spelling.unit(value) if isinstance(value, str) else "" for value in values]
    first = next((unit for unit in units if unit), "")
    for code, unit in enumerate(units):
        if unit != first and (unit or (first == "%" and abs(parsed[code]) > 1)):
            raise InclusiveVIError(
                f"'{values[code]}' in {cell(frame, name, first_with(codes, code))} is not in {first}, "
                "as other cells there are. Write the column in one unit."
            )
