"""Targets that are classes, and the code of each class."""

from __future__ import annotations

import difflib
import re
from typing import TYPE_CHECKING

import numpy as np

from inclusive_vi.data.preprocessing.categories import find_levels, note_near_twins
from inclusive_vi.data.preprocessing.column_roles import holds_numbers
from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import (
    cell,
    counted,
    first_with,
    fold,
    listed,
    numbers,
    source,
)
from inclusive_vi.data.reading.labels import match_levels, read_labels
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

_NEGATION = re.compile(r"(no|not|non)\b|(-|neg|negative|none|absent|control|normal|healthy)$")
_MOST_CLASSES = 200


def _key(label: str) -> str:
    """Equal for two spellings of one class: 1, 1.0 and +1, or Yes and YES."""
    number = spelling.read_number(label.replace(",", "."), ".")
    return fold(label) if number is None else spelling.spell(number)


def find_classes(
    frame: DataFrame, name: str, positive: str | int | bool | None, as_numbers: bool
) -> list[str]:
    """The classes that become 0, 1 and so on, or none for a numeric target. Only words can be more than two."""
    if holds_numbers(frame, name) and frame[name].dtype.kind != "b":
        values = numbers(frame, name, allow_missing=True)
        values = np.unique(values[~np.isnan(values)])
        if positive is None and (as_numbers or len(values) > 2 or (values != np.round(values)).any()):
            return []
        classes = ["0", "1"] if set(values) in ({0}, {1}) else [spelling.spell(value) for value in values]
    else:
        classes = _worded_classes(frame, name)
    if len(classes) < 2 or (len(classes) > 2 and positive is not None):
        raise InclusiveVIError(
            f"The target '{name}' needs two classes, but the training rows of {source(frame)} hold "
            f"{listed(classes) or 'no value'}. Check data.target, "
            "and that the rows kept include both classes."
        )
    if positive is None:
        return classes
    chosen = _class_of(spelling.spell(positive), classes)
    if chosen is None:
        raise InclusiveVIError(
            f"data.positive is '{positive}', but the classes of '{name}' are {listed(classes)}."
        )
    return [classes[1 - chosen], classes[chosen]]


def _worded_classes(frame: DataFrame, name: str) -> list[str]:
    codes, labels = read_labels(frame, name)
    classes = list({_key(label): label for label in sorted(labels)}.values())
    require_few(classes, name)
    if len(classes) == 3:
        rarest = int(np.bincount(codes[codes >= 0]).argmin())
        others = [_key(label) for label in classes if _key(label) != _key(labels[rarest])]
        if spelling.is_truth(others) and difflib.get_close_matches(_key(labels[rarest]), others):
            raise InclusiveVIError(
                f"The target '{name}' holds 3 different words ({listed(classes)}). The rarest, "
                f"'{labels[rarest]}', is in {cell(frame, name, first_with(codes, rarest))}, and looks misspelt. "
                "Correct it, or keep two with data.where."
            )
    if spelling.is_truth(classes):
        return sorted(classes, key=lambda label: spelling.TRUTH[label.casefold()])
    if frame[name].dtype.name == "category":
        order = [_key(level) for level in find_levels(frame, name)]
        return sorted(classes, key=lambda label: order.index(_key(label)))
    return sorted(classes, key=lambda label: (not _NEGATION.match(fold(label)), fold(label)))


def require_few(classes: list[str], name: str) -> list[str]:
    if len(classes) > _MOST_CLASSES:
        raise InclusiveVIError(
            f"The target '{name}' holds {len(classes):,} different values ({listed(classes)}), and as classes "
            f"the limit is {_MOST_CLASSES}. Check that it is the right column, or merge the rare ones."
        )
    return classes


def describe_classes(frame: DataFrame, name: str, classes: list[str]) -> str:
    if len(classes) == 2:
        return f"Target '{name}': '{classes[1]}' is class 1 and '{classes[0]}' is class 0."
    codes = encode_classes(frame, name, classes)
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(classes))
    note = f"Target '{name}' has {len(classes)} classes, numbered from 0 in the order {listed(classes)}."
    rarest = f"The rarest, '{classes[counts.argmin()]}', has {counted(int(counts.min()), 'row')}."
    return " ".join([note, rarest, *note_near_twins(name, classes)])


def _class_of(label: str, classes: list[str]) -> int | None:
    keys = [_key(name) for name in classes]
    if _key(label) in keys:
        return keys.index(_key(label))
    # Yes, TRUE and 1 are one class: YAML and spreadsheets turn each into the others.
    truth = spelling.TRUTH_OR_BIT
    meanings = [truth.get(key) for key in keys]
    if set(meanings) == {0.0, 1.0} and _key(label) in truth:
        return meanings.index(truth[_key(label)])
    return None


def encode_classes(frame: DataFrame, name: str, classes: list[str]) -> np.ndarray:
    """Each row's place in `classes`, with NaN for missing cells."""
    codes, labels, positions = match_levels(frame, name, classes)
    encoded = np.full(len(labels) + 1, np.nan)
    for code, label in enumerate(labels):
        found = _class_of(label, classes) if positions[code] < 0 else positions[code]
        if found is None:
            raise InclusiveVIError(
                f"'{label}' in {cell(frame, name, first_with(codes, code))} is "
                f"{'neither' if len(classes) == 2 else 'none'} of the classes "
                f"of the fit, {listed(classes)}. Correct the cell."
            )
        encoded[code] = found
    return encoded[codes]
