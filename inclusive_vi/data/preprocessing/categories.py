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
    labelled,
    listed,
    refuse_missing,
    source,
)
from inclusive_vi.errors import InclusiveVIError, suggest, warn

if TYPE_CHECKING:
    from pandas import DataFrame

# Accents, spaces and stray marks, but not the point in 1.5 or the signs in A-, C# and <5.
_SLIPS = re.compile(
    r"""[\u0300-\u036f]|(?<!\d)[ .,;:!?'"()\u2019]|[ .,;:!?'"()\u2019](?!\d)|(?<=[^\W\d])-(?=[^\W\d])"""
)


def _meaning(label: str) -> tuple[int, float, str]:
    """Sorts 2 before 10, and is equal for 07 and 7 or for Red and red."""
    number = spelling.read_number(label, ".")
    return (1, 0.0, fold(label)) if number is None else (0, number, "")


def find_levels(frame: DataFrame, name: str) -> list[str]:
    labels = set(labelled(frame, name)[1])
    if frame[name].dtype.name == "category":
        return [level for level in map(spelling.spell, frame[name].cat.categories) if level in labels]
    return sorted(labels, key=lambda label: (_meaning(label), label))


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


def level_positions(labels: list[str], levels: list[str]) -> np.ndarray:
    """Each label's level, by its exact spelling or else the only one that means the same; -1 for none."""
    exact = {level: position for position, level in enumerate(levels)}
    for level, position in list(exact.items()):  # a stored fit may hold another Unicode form
        exact.setdefault(spelling.composed(level), position)
    loose: dict[tuple[int, float, str], int] = {}
    if not exact.keys() >= set(labels):
        for position, level in enumerate(levels):
            loose[_meaning(level)] = -1 if _meaning(level) in loose else position
    found = [exact[label] if label in exact else loose.get(_meaning(label), -1) for label in labels]
    return np.array([*found, -1], dtype=np.int64)  # the last entry is for missing cells


def encode_categories(frame: DataFrame, name: str, levels: list[str]) -> np.ndarray:
    """Indicators (rows, levels - 1). Missing and unseen categories are NaN."""
    codes, labels = labelled(frame, name)
    positions = level_positions(labels, levels)
    by_row = positions[codes][:, None]
    if unseen := [label for label, position in zip(labels, positions, strict=False) if position < 0]:
        warn(
            f"Column '{name}' of {source(frame)} has categories that were not in the training rows: "
            f"{listed(sorted(unseen))}. They are treated as the training average."
        )
    return np.where(by_row < 0, np.nan, np.arange(1, len(levels)) == by_row)


def encode_groups(frame: DataFrame, name: str, levels: list[str]) -> np.ndarray:
    codes, labels = labelled(frame, name)
    refuse_missing(frame, name, codes < 0)
    positions = level_positions(labels, levels)
    for code in np.flatnonzero(positions[:-1] < 0):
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
        codes, labels = labelled(frame, name)
        chosen = []
        for value in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
            found = _codes_of(value, labels)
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


def _codes_of(value: Any, labels: list[str]) -> list[int]:
    if isinstance(value, bool):  # YAML reads yes and no as truth values
        truth = spelling.TRUTH_OR_BIT
        return [code for code, label in enumerate(labels) if truth.get(label.casefold()) == value]
    meaning = _meaning(spelling.spell(value))
    return [code for code, label in enumerate(labels) if _meaning(label) == meaning]
