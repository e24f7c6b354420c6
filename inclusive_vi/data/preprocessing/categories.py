"""Categories as indicator columns, and groups as codes."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import (
    cell,
    find_column,
    first_with,
    fold,
    listed,
    refuse_missing,
    source,
)
from inclusive_vi.data.reading.labels import match_levels, read_labels, value_of
from inclusive_vi.errors import InclusiveVIError, suggest, warn

if TYPE_CHECKING:
    from pandas import DataFrame

# Accents, spaces and stray marks, but not the point in 1.5 or the signs in A-, C# and <5.
_SLIPS = re.compile(
    r"""[\u0300-\u036f]|(?<!\d)[ .,;:!?'"()\u2019]|[ .,;:!?'"()\u2019](?!\d)|(?<=[^\W\d])-(?=[^\W\d])"""
)


def _meaning(label: str) -> tuple[int, float, str]:
    """Sorts 2 before 10, and is equal for 07 and 7 or for Red and red."""
    number = value_of(label)
    return (1, 0.0, fold(label)) if number is None else (0, number, "")


def find_levels(frame: DataFrame, name: str) -> list[str]:
    codes, labels = read_labels(frame, name)
    if frame[name].dtype.name == "category":
        ranks = np.zeros(len(labels))
        ranks[codes[codes >= 0]] = frame[name].cat.codes.to_numpy()[codes >= 0]
        return list(dict.fromkeys(labels[code] for code in ranks.argsort()))
    return sorted(set(labels), key=lambda label: (_meaning(label), label))


def describe_levels(name: str, levels: list[str]) -> str:
    note = f"'{name}' holds {len(levels):,} categories; each is compared with '{levels[0]}'."
    return " ".join([note, *note_near_twins(name, levels)])


def note_near_twins(name: str, levels: list[str]) -> list[str]:
    """A note, if some levels differ only in letter case, accents, spacing or punctuation."""
    keys = [
        (number, _SLIPS.sub("", unicodedata.normalize("NFD", text)))
        for _, number, text in map(_meaning, levels)
    ]
    counts = Counter(keys)
    alike = [level for key, level in sorted(zip(keys, levels, strict=True)) if counts[key] > 1]
    return [f"{listed(alike)} count as different in '{name}'; if they are not, spell them alike."] * bool(
        alike
    )


def encode_categories(
    frame: DataFrame, name: str, levels: list[str], convention: str | None = None
) -> np.ndarray:
    """Indicators (rows, levels - 1). Missing and unseen categories are NaN."""
    # Early stored fits have no convention, and may have read their categories from a file as numbers.
    matched = match_levels(frame, name, levels, convention or "numbers")
    if matched.unseen:
        warn(
            f"Column '{name}' of {source(frame)} has categories that were not in the training rows: "
            f"{listed(sorted(matched.unseen))}. They are treated as the training average."
        )
    by_row = matched.by_row[:, None]
    return np.where(by_row < 0, np.nan, np.arange(1, len(levels)) == by_row)


def encode_groups(frame: DataFrame, name: str, levels: list[str], convention: str | None) -> np.ndarray:
    codes, labels, positions = match_levels(frame, name, levels, convention)
    refuse_missing(frame, name, codes < 0)
    for code in np.flatnonzero(positions < 0):
        raise InclusiveVIError(
            f"'{labels[code]}' in {cell(frame, name, first_with(codes, int(code)))} is not a group that the "
            f"model was fitted with. Remove the row, or fit again with it. {suggest(labels[code], levels)}"
        )
    return positions[codes]


def rows_where(frame: DataFrame, where: Mapping[str, Any], must_match: bool) -> np.ndarray:
    """A mask of the rows in which each named column has the value, or one of the values, given."""
    keep = np.ones(len(frame), dtype=bool)
    for column, wanted in where.items():
        name = find_column(frame, column)
        codes, labels = read_labels(frame, name)
        chosen = []
        for value in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
            found = _codes_of(value, frame, name, labels)
            if must_match and not found:
                advice = suggest(str(value), labels[:10_000])
                raise InclusiveVIError(
                    f"No row of {source(frame)} has '{value}' in column '{name}'. {advice}"
                )
            chosen += found
        keep &= np.isin(codes, chosen)
    if must_match and not keep.any():
        raise InclusiveVIError(
            f"No row of {source(frame)} meets all the conditions of data.where. Loosen them."
        )
    return keep


def _codes_of(value: Any, frame: DataFrame, name: str, labels: list[str]) -> list[int]:
    if isinstance(value, bool):  # YAML reads yes and no as truth values
        truth = spelling.TRUTH_OR_BIT
        return [code for code, label in enumerate(labels) if truth.get(label.casefold()) == value]
    is_number = isinstance(value, int | float | np.number)
    matched = match_levels(frame, name, [spelling.spell(value)], "numbers" if is_number else "text")
    found = np.flatnonzero(matched.positions == 0).tolist()
    if is_number and len(spellings := sorted({labels[code] for code in found})) > 1:
        raise InclusiveVIError(
            f"The number {value} could be any of {listed(spellings)} in column '{name}'. Put it in quotes."
        )
    return found
