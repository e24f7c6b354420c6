"""Targets with two classes, and which class is 1."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from inclusive_vi.data.preprocessing.column_roles import holds_numbers
from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import cell, first_with, fold, labelled, listed, numbers, source
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

_NEGATION = re.compile(r"(no|not|non)\b|(-|neg|negative|none|absent|control|normal|healthy)$")


def _key(label: str) -> str:
    """Equal for two spellings of one class: 1, 1.0 and +1, or Yes and YES."""
    number = spelling.read_number(label.replace(",", "."), ".")
    return fold(label) if number is None else spelling.spell(number)


def find_classes(
    frame: DataFrame, name: str, positive: str | int | bool | None, as_numbers: bool
) -> list[str]:
    """The classes that become 0 and 1, or none for a numeric target."""
    if holds_numbers(frame, name) and frame[name].dtype.kind != "b":
        values = numbers(frame, name, allow_missing=True)
        values = np.unique(values[~np.isnan(values)])
        if positive is None and (as_numbers or len(values) > 2 or (values != np.round(values)).any()):
            return []
        classes = ["0", "1"] if set(values) in ({0}, {1}) else [spelling.spell(value) for value in values]
    else:
        classes = _worded_classes(frame, name)
    if len(classes) != 2:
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
    codes, labels = labelled(frame, name)
    classes = list({_key(label): label for label in sorted(labels)}.values())
    if len(classes) > 2:
        rarest = int(np.bincount(codes[codes >= 0]).argmin())
        raise InclusiveVIError(
            f"The target '{name}' holds {len(classes):,} different words ({listed(classes)}), "
            "but must hold numbers "
            f"or two classes. The rarest, '{labels[rarest]}', "
            f"is in {cell(frame, name, first_with(codes, rarest))}. "
            "Correct or merge them, or keep two with data.where."
        )
    if spelling.is_truth(classes):
        return sorted(classes, key=lambda label: spelling.TRUTH[label.casefold()])
    if frame[name].dtype.name == "category":
        order = [_key(spelling.spell(level)) for level in frame[name].cat.categories]
        return sorted(classes, key=lambda label: order.index(_key(label)))
    return sorted(classes, key=lambda label: (not _NEGATION.match(fold(label)), fold(label)))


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
    """0 and 1, with NaN for missing cells."""
    codes, labels = labelled(frame, name)
    encoded = np.full(len(labels) + 1, np.nan)
    for code, label in enumerate(labels):
        found = _class_of(label, classes)
        if found is None:
            raise InclusiveVIError(
                f"'{label}' in {cell(frame, name, first_with(codes, code))} is neither of the classes in the "
                f"training rows, {listed(classes)}. Correct the cell."
            )
        encoded[code] = found
    return encoded[codes]
