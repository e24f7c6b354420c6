"""The left side of a formula: which likelihood suits it, and whether its values suit the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from inclusive_vi.data.preprocessing.categories import find_levels, rows_where
from inclusive_vi.data.preprocessing.column_roles import holds_numbers
from inclusive_vi.data.preprocessing.formula.expressions import Evaluator
from inclusive_vi.data.preprocessing.target_classes import encode_classes, find_classes, require_few
from inclusive_vi.data.reading.columns import find_column, is_numeric, listed, source
from inclusive_vi.data.reading.labels import value_of
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.models.regression.formula.likelihoods import LIKELIHOODS

if TYPE_CHECKING:
    from pandas import DataFrame

    from inclusive_vi.data.preprocessing.formula.syntax import Terms

_LOW_COUNT = 5
#: For each kind of outcome, which values lie outside it, and what it is in words.
_SUPPORTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "two classes": (lambda y: (y != 0) & (y != 1), "0 or 1"),
    "positive": (lambda y: y <= 0, "numbers above 0"),
    "positive or zero": (lambda y: y < 0, "numbers that are 0 or above"),
    "shares": (lambda y: (y <= 0) | (y >= 1), "shares above 0 and below 1"),
    **dict.fromkeys(
        ("counts", "successes"), (lambda y: (y < 0) | (y != y.round()), "counts: 0, 1, 2 and so on")
    ),
}


def choose_likelihood(terms: Terms, evaluate: Evaluator, as_classes: bool, ordered: bool) -> tuple[str, str]:
    """Its name, and what the outcome holds."""
    frame, column = evaluate.frame, terms.outcome.column
    if terms.trials is not None:
        return "binomial", f"successes out of {terms.trials.text}"
    if terms.additions.keys() & {"se", "cens"} or "sigma~" in terms.sides:
        return "normal", "measurements"
    if terms.level is not None:
        return "bernoulli", "one class against the rest"
    name = None if column is None else find_column(frame, column)
    if name is not None and (as_classes or ordered or not holds_numbers(frame, name)):
        if len(_classes_of(frame, name)) <= 2:
            return "bernoulli", "two classes"
        if ordered or getattr(frame[name].dtype, "ordered", False):
            return "ordinal", "ordered classes"
        return "categorical", "classes with no order given"
    values = evaluate.single(terms.outcome)
    whole, distinct = (values == values.round()).all(), set(np.unique(values))
    if distinct == {0, 1} or (whole and len(distinct) == 2 and name is not None):
        return "bernoulli", "two classes"
    # Whole numbers far from zero, such as blood pressures, are measurements.
    skewed = values.min() <= _LOW_COUNT and values.var() > values.mean()
    if whole and values.min() >= 0 and (terms.sides[""].offsets or values.min() == 0 or skewed):
        return "negative_binomial", "counts"
    return "normal", "measurements"


def _classes_of(frame: DataFrame, name: str) -> list[str]:
    if holds_numbers(frame, name):
        return require_few(find_levels(frame, name), name)
    return find_classes(frame, name, None, as_numbers=False)


def outcome_classes(
    terms: Terms,
    frame: DataFrame,
    likelihood: str,
    given: list[str] | None,
    positive: str | int | bool | None,
) -> list[str]:
    """In the order of their codes. None for an outcome of numbers."""
    kind, text = LIKELIHOODS[likelihood].outcome, terms.outcome.text
    if (kind == "successes") != (terms.trials is not None):
        raise InclusiveVIError(
            f"The {likelihood} likelihood needs the outcome p(successes, trials), not {text} alone."
            if terms.trials is None
            else f"The {likelihood} likelihood takes no trials. For those, use binomial or beta_binomial."
        )
    if kind != "two classes" and (positive is not None or terms.level is not None):
        raise InclusiveVIError(f"One class of '{text}' is singled out, which needs the bernoulli likelihood.")
    if kind not in ("two classes", "classes", "ordered classes"):
        if given is not None:
            raise InclusiveVIError(f"classes is not for the {likelihood} likelihood. Remove it.")
        return []
    if terms.level is not None:
        return [f"not {terms.level}", terms.level]
    if terms.outcome.column is None:
        if kind != "two classes":
            raise InclusiveVIError(f"The {likelihood} likelihood needs a column as its outcome, not {text}.")
        return ["0", "1"]
    name = find_column(frame, terms.outcome.column)
    classes = given or _classes_of(frame, name)
    if kind == "ordered classes" and not given and not getattr(frame[name].dtype, "ordered", False):
        classes = _by_size(classes, name, is_numeric(frame, name))
    if len(classes) < 2 or (kind == "two classes" and len(classes) > 2):
        raise InclusiveVIError(
            f"The {likelihood} likelihood cannot fit '{name}', which holds {listed(classes)}. For two classes use "
            f"bernoulli, and for more categorical or ordinal. {name}['{classes[0]}'] sets one against the rest."
        )
    if kind == "two classes" and (positive is not None or not given):
        return find_classes(frame, name, positive, as_numbers=False) or classes
    return classes


def _by_size(classes: list[str], name: str, numeric: bool) -> list[str]:
    """The order of an unordered pandas category is that of the alphabet, or of chance."""
    sizes = [value_of(label.removesuffix("+")) for label in classes]
    if numeric or None not in sizes:
        return classes if numeric else [label for _, label in sorted(zip(sizes, classes, strict=True))]
    raise InclusiveVIError(
        f"The classes of '{name}' are words ({listed(classes)}), so their order is not known. List them from "
        "lowest to highest in the model's classes, as in classes=[low, middle, high]."
    )


def outcome_values(terms: Terms, evaluate: Evaluator, likelihood: str, classes: list[str]) -> np.ndarray:
    """For rows that all have an outcome."""
    frame, column, kind = evaluate.frame, terms.outcome.column, LIKELIHOODS[likelihood].outcome
    if column is not None and terms.level is not None:
        return rows_where(frame, {column: terms.level}, must_match=evaluate.fitting).astype(np.float64)
    if column is not None and classes:
        return encode_classes(frame, find_column(frame, column), classes)
    values, text = evaluate.single(terms.outcome), terms.outcome.text
    if kind in _SUPPORTS:
        outside, wanted = _SUPPORTS[kind]
        reason = f"the {likelihood} likelihood needs {wanted}"
        refuse_rows(
            frame, text, values, outside(values), reason, "Correct the cell, or name another likelihood."
        )
    if terms.trials is not None:
        refuse_rows(
            frame,
            text,
            values,
            values > evaluate.single(terms.trials),
            f"that is more than {terms.trials.text}",
        )
    return values


def require_counts(frame: DataFrame, text: str, values: np.ndarray, likelihood: str) -> None:
    outside, wanted = _SUPPORTS["counts"]
    refuse_rows(frame, text, values, outside(values), f"the {likelihood} likelihood needs {wanted}")


def refuse_rows(
    frame: DataFrame,
    text: str,
    values: np.ndarray,
    wrong: np.ndarray,
    reason: str,
    advice: str = "Correct the cell.",
) -> None:
    if wrong.any():
        first, more = int(wrong.argmax()), f" ({wrong.sum():,} rows are like it)" * int(wrong.sum() > 1)
        value = values[first] if values.dtype.kind == "U" else f"{values[first]:.10g}"
        raise InclusiveVIError(
            f"'{text}' is {value} in row {frame.index[first]} of {source(frame)}{more}, but {reason}. {advice}".rstrip()
        )
