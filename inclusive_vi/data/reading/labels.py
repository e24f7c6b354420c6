"""Cells as the labels of groups, categories or classes: the same from a DataFrame as from its file.

A label is text, so 1.10 is not 1.1. Only a cell that has lost its spelling, as a number or a date has, is
matched by its value.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from inclusive_vi.data.reading import dates, spelling
from inclusive_vi.data.reading.columns import cell, distinct, first_with, fold, listed
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

#: How a training column was written, which settles what a few new cells cannot show.
Convention = Literal["text", "numbers", "day first", "month first"]

_WHOLE = re.compile(r"([+-]?\d{1,100})(\.0)?")
_ROUNDED = re.compile(r"\d[.,]\d{3,}[eE]\+(1[1-9]|[2-9]\d)")  # as a spreadsheet shortens a long id


class Matched(NamedTuple):
    """A code for each row (-1 if missing), and for each code its label and its level's position (-1 for none)."""

    codes: np.ndarray
    labels: list[str]
    positions: np.ndarray

    @property
    def by_row(self) -> np.ndarray:
        return np.append(self.positions, -1)[self.codes]

    @property
    def unseen(self) -> list[str]:
        return [label for label, position in zip(self.labels, self.positions, strict=True) if position < 0]


def value_of(label: str) -> int | float | None:
    """Whole numbers are exact, however long."""
    if whole := _WHOLE.fullmatch(label):
        return int(whole[1])
    number = spelling.read_number(label, ".")
    return spelling.read_number(label, ",") if number is None else number


def read_labels(frame: DataFrame, name: str) -> tuple[np.ndarray, list[str]]:
    """A code for each row (-1 if missing), and the label of each code. Two codes may share one."""
    codes, values = _cells(frame, name)
    return codes, _labels(values)


def find_convention(frame: DataFrame, name: str) -> Convention:
    values = distinct(frame, name)[1]
    if all(map(_is_number, values)):
        return "numbers"
    orders = dates.day_orders(values)
    return "text" if len(orders) > 1 else "day first" if True in orders else "month first"


def match_levels(
    frame: DataFrame, name: str, levels: Sequence[str], convention: str | None = None, any_case: bool = True
) -> Matched:
    """Each cell's level: the one that is spelled like it, or else the only one that means the same.

    Without a convention, which early stored fits lack, levels that are all whole numbers count as numbers.
    """
    codes, values = _cells(frame, name)
    texts, labels = [spelling.spell(value) for value in values], _labels(values, convention)
    positions = np.full(len(values), -1, dtype=np.int64)
    by_value = convention == "numbers" or (convention is None and all(map(_WHOLE.fullmatch, levels)))

    def look_up(keys: Sequence[Hashable], level_key: Callable[[str], Hashable]) -> None:
        if (positions < 0).any():
            np.copyto(positions, _only_match(keys, list(map(level_key, levels))), where=positions < 0)

    if convention != "numbers":
        _refuse_lost_spelling(frame, name, codes, values, levels)
    look_up(texts, str)
    look_up(labels, spelling.composed)  # a stored fit may hold another Unicode form
    if (positions >= 0).all():
        return Matched(codes, labels, positions)
    look_up([text.removesuffix(".0") if _WHOLE.fullmatch(text) else None for text in texts], str)
    look_up([value_of(spelling.spell(v)) if by_value or _is_number(v) else None for v in values], value_of)
    readings = [
        np.where(positions < 0, _only_match(own, theirs), positions)
        for own, theirs in dates.paired_readings(values, levels, _orders(values, convention))
    ]
    if readings and (doubtful := readings[0] != readings[-1]).any():
        code = int(doubtful.argmax())
        raise InclusiveVIError(
            f"Cannot match '{texts[code]}' in {cell(frame, name, first_with(codes, code))}: dates there or in "
            "the fit could have the day or the month first. Write them all like 2024-01-31."
        )
    positions = readings[0] if readings else positions
    if any_case:
        look_up([fold(label) for label in labels], fold)
    return Matched(codes, labels, positions)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _cells(frame: DataFrame, name: str) -> tuple[np.ndarray, list[Any]]:
    codes, values = distinct(frame, name)
    single = str(frame[name].dtype).lower() == "float32"
    for code, value in enumerate(values):
        too_long = isinstance(value, float) and abs(value) >= 2 ** (24 if single else 53)
        if too_long or (isinstance(value, str) and _ROUNDED.fullmatch(value)):
            raise InclusiveVIError(
                f"{value} in {cell(frame, name, first_with(codes, code))} has lost its last digits, so "
                "different ids may have become one. Keep the column as text, from its source on."
            )
    return codes, [float(str(np.float32(value))) for value in values] if single else values


def _orders(values: list[Any], convention: str | None) -> set[bool]:
    orders = dates.day_orders(values)
    stated = convention in ("day first", "month first")
    return {convention == "day first"} if stated and len(orders) > 1 else orders


def _labels(values: list[Any], convention: str | None = None) -> list[str]:
    if (days := dates.iso_labels(values, _orders(values, convention))) is not None:
        return days
    texts = [spelling.spell(value) for value in values]
    # A column of floats is written with 1.0 for 1.
    if all(re.fullmatch(r"-?(0|[1-9]\d*)\.(0|\d*[1-9])", text) for text in texts):
        return [text.removesuffix(".0") for text in texts]
    return texts


def _only_match(keys: Sequence[Hashable], level_keys: Sequence[Hashable]) -> np.ndarray:
    found: dict[Hashable, int] = {}
    for position, key in enumerate(level_keys):
        found[key] = -1 if key is None or key in found else position
    return np.array([found.get(key, -1) for key in keys], dtype=np.int64)


def _refuse_lost_spelling(
    frame: DataFrame, name: str, codes: np.ndarray, values: list[Any], levels: Sequence[str]
) -> None:
    """The number 1.1 could be either of the levels 1.1 and 1.10."""
    numbers = [(code, value) for code, value in enumerate(values) if _is_number(value)]
    spellings = defaultdict(list)
    for level in levels if numbers else ():
        spellings[value_of(level)].append(level)
    for code, value in numbers:
        if len(spellings[value]) > 1:
            raise InclusiveVIError(
                f"The number {value} in {cell(frame, name, first_with(codes, code))} could be any of "
                f"{listed(spellings[value])}. Keep the column as text, as pd.read_csv(..., dtype=str) does."
            )
