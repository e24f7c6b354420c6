"""What a column holds: numbers, categories, ids or dates."""

from __future__ import annotations

import re
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import counted, fold, is_numeric, labelled, listed, numbers, source
from inclusive_vi.data.reading.dates import counts_time, has_date_name, looks_like_dates
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

Role = Literal["numbers", "categories", "id", "date", "empty", "saved index"]

_SAVED_INDEX = re.compile(r"unnamed: \d+(\.\d+)?|index level \d+|level 0|\.\.\.1")
_ID_NAME = re.compile(
    r"(.*[ .-])?(id|uuid|guid|identifier)|id[ .-].*|index|idx|#|row ?(names?|number|num|no)?"
)
_CAMEL_CASE_ID = re.compile(r".*[a-z](Id|ID)")
_SERIAL_NAME = re.compile(
    r"(.*[ .-])?(no|nr|num|number|key|code|serial|obs|case|subject|record|patient)\.?|.*id"
)
_SERIAL_DATES = (36_526, 51_136)  # the years 2000 to 2039
_WITH_UNIT = re.compile(r"[<>~]?[+-]?\d[\d.,]*\s*[^\W\d]{0,6}")


def is_saved_index(name: str) -> bool:
    return bool(_SAVED_INDEX.fullmatch(fold(name)))


def has_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(fold(name)) or _CAMEL_CASE_ID.fullmatch(name))


def holds_numbers(frame: DataFrame, name: str) -> bool:
    """Whether the column is meant as numbers, so that a word in it is a mistake and not a category."""
    if is_numeric(frame, name):
        return True
    if frame[name].dtype.name == "category":
        return False
    codes, labels = labelled(frame, name)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))[:2000]
    labels = labels[:2000]
    numeric = np.array([spelling.is_number(label) for label in labels], dtype=bool)
    with_units = len(labels) > 20 and all(_WITH_UNIT.fullmatch(label) for label in labels)
    mostly = 2 * counts[numeric].sum() >= counts.sum() or (len(labels) > 10 and numeric.mean() > 0.8)
    return bool(mostly) or with_units


def plain_numbers(frame: DataFrame) -> set[str]:
    """The columns that need no closer look, found at once so that wide tables load quickly."""
    first_row = frame.iloc[:1].to_numpy(object)[0]
    return {
        name
        for name, dtype, first in zip(frame.columns, frame.dtypes, first_row, strict=True)
        if dtype.kind in "biuf" and _is_ordinary(first) and not _has_telling_name(frame, name)
    }


def _is_ordinary(value: object) -> bool:
    """Neither missing, nor long enough for a date such as 202112."""
    return isinstance(value, Real) and value == value and not re.fullmatch(r"\d{6,14}", spelling.spell(value))


def _has_telling_name(frame: DataFrame, name: str) -> bool:
    serial = _SERIAL_NAME.fullmatch(fold(name)) or name in frame.attrs.get("index_columns", ())
    return bool(serial) or has_id_name(name) or is_saved_index(name) or has_date_name(name)


def role(frame: DataFrame, name: str) -> Role:
    """Numbers are ids only under a name that says so: a dose or a year may count up too."""
    column = frame[name]
    if column.dtype.kind not in "biu" and column.isna().all():
        return "empty"
    if is_saved_index(name):
        return "saved index"
    if name in frame.attrs.get("index_columns", ()):
        return "id"
    if looks_like_dates(frame, name):
        return "date"
    if has_id_name(name) and (not is_numeric(frame, name) or _whole(column.dropna().to_numpy(np.float64))):
        fractions = not is_numeric(frame, name) and spelling.decimal_mark(labelled(frame, name)[1])
        return "numbers" if fractions and holds_numbers(frame, name) else "id"
    if holds_numbers(frame, name):
        serial = len(frame) >= 20 and _SERIAL_NAME.fullmatch(fold(name)) and _is_serial(frame, name)
        return "id" if serial else "numbers"
    labels = labelled(frame, name)[1]
    if spelling.is_truth(labels):
        return "numbers"
    present = int(column.count())
    nearly_unique = len(labels) == present > 4 or len(labels) > max(20, 0.9 * present)
    return "id" if nearly_unique else "categories"


def _whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _is_serial(frame: DataFrame, name: str) -> bool:
    values = numbers(frame, name, allow_missing=True)
    dense_or_sorted = np.ptp(values) < 2 * len(values) or (np.diff(values) > 0).all()
    return _whole(values) and bool(dense_or_sorted) and len(np.unique(values)) == len(values)


def _suspects(frame: DataFrame, names: list[str]) -> tuple[list[str], list[str]]:
    """The numeric columns that count like an id, and those in the range of a spreadsheet's dates."""
    names = [name for name, dtype in frame.dtypes[names].items() if dtype.kind in "iuf"]
    top = np.sort(frame.iloc[:50][names].to_numpy(np.float64, na_value=np.nan), axis=0)
    whole = (top == np.round(top)).all(0)
    unique = whole & (top[1:] > top[:-1]).all(0) & (len(frame) >= 20)
    dated = whole & (top[0] >= _SERIAL_DATES[0]) & (top[-1] <= _SERIAL_DATES[1]) & (top[0] < top[-1])
    return (
        [name for name in compress(names, unique) if _is_serial(frame, name)],
        [name for name in compress(names, dated) if frame[name].dropna().between(*_SERIAL_DATES).all()],
    )


def role_as_feature(frame: DataFrame, name: str, guessed: Role) -> Role:
    """The role of a column that the user asked for by name, whatever it looks like."""
    if guessed in ("numbers", "categories"):
        return guessed
    if guessed == "empty":
        raise InclusiveVIError(
            f"The feature '{name}' is empty in {source(frame)}. Take it out of data.features."
        )
    if guessed == "date" and not counts_time(frame, name):
        raise InclusiveVIError(
            f"The feature '{name}' holds dates. Turn them into numbers, such as days since the start, "
            "or name the column in data.categorical."
        )
    return "numbers" if holds_numbers(frame, name) else "categories"


def named_ids(frame: DataFrame) -> list[str]:
    return [
        name for name in frame.columns if has_id_name(name) or name in frame.attrs.get("index_columns", ())
    ]


def explain(frame: DataFrame, left_out: dict[str, list[str]], used: list[str]) -> list[str]:
    """Notes on the columns that were left out, and on those used that perhaps should not be."""
    notes = []
    for kind, names in left_out.items():
        advice = " To use one, list it in data.features." if kind == "id" else ""
        notes.append(f"Left out {counted(len(names), f'{kind} column')}: {listed(names)}.{advice}")
    serial, dated = _suspects(frame, used)
    if serial:
        notes.append(f"Used {listed(serial)} as numbers, which count like ids. If they are, set data.id.")
    if dated:
        notes.append(
            f"Used {listed(dated)} as numbers, which may be a spreadsheet's dates. If so, set data.drop."
        )
    return notes
