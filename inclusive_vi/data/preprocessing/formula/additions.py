"""The columns that stand beside an outcome, as in `y | se(error) + weights(copies)`, checked and as arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from inclusive_vi.data.preprocessing.column_roles import holds_numbers
from inclusive_vi.data.preprocessing.formula.expressions import Evaluator, Expression
from inclusive_vi.data.preprocessing.formula.outcome import refuse_rows, require_counts
from inclusive_vi.data.reading.columns import find_column, labelled, match_column, source
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.models.regression.formula.likelihoods import LIKELIHOODS
from inclusive_vi.models.regression.formula.response import CENSORING

if TYPE_CHECKING:
    from inclusive_vi.data.preprocessing.formula.syntax import Terms

_WORDS = CENSORING | {"true": 1, "yes": 1, "false": 0, "no": 0}


def addition_labels(terms: Terms, likelihood: str) -> dict[str, list[str]]:
    """What the model is told of them. A likelihood that cannot take one is refused."""
    able = {
        "se": ["normal", "student_t"],
        "cens": [name for name, family in LIKELIHOODS.items() if family.log_tails],
    }
    for name in able.keys() & terms.additions.keys():
        if likelihood not in able[name]:
            raise InclusiveVIError(
                f"{terms.additions[name].text} cannot go with the {likelihood} likelihood. It takes "
                f"{', '.join(able[name])}."
            )
    return {
        name.replace("weights", "copies"): [item.text for item in call.arguments]
        + [key for key, on in call.options if on]
        for name, call in terms.additions.items()
    }


def where_known(
    evaluate: Evaluator, expression: Expression, read: Callable[[Evaluator], np.ndarray]
) -> np.ndarray:
    """What `read` gives for the rows that have the expression's cells, and NaN for the others."""
    frame, values = evaluate.frame, np.full(len(evaluate.frame), np.nan)
    names = [match_column(frame, name) for name in expression.columns()]
    if None not in names and (known := frame[names].notna().all(axis=1).to_numpy()).any():
        values[known] = read(replace(evaluate, frame=frame[known]))
    return values


def addition_arrays(
    terms: Terms, evaluate: Evaluator, likelihood: str, y: np.ndarray
) -> dict[str, np.ndarray]:
    """New rows may lack them, and then count once, are not censored and have no error."""
    frame, arrays, calls = evaluate.frame, {}, terms.additions

    def numbers(expression: Expression, default: float, consequence: str = "") -> np.ndarray:
        values = where_known(evaluate, expression, lambda known: known.single(expression))
        if consequence and np.isnan(values).any():
            warn(f"Rows of {source(frame)} lack '{expression.text}', so they are predicted {consequence}.")
        return np.nan_to_num(values, nan=default)

    if terms.trials is not None:
        arrays["trials"] = (
            numbers(terms.trials, 1.0, "for one trial")
            if terms.trials_need_outcome
            else evaluate.single(terms.trials)
        )
        require_counts(frame, terms.trials.text, arrays["trials"], likelihood)
    if "weights" in calls:
        (weights,) = calls["weights"].arguments
        arrays["weights"] = values = numbers(weights, 1.0)
        refuse_rows(frame, weights.text, values, values < 0, "a weight cannot be negative")
    if "se" in calls:
        (error,), with_sigma = calls["se"].arguments, any(on for _, on in calls["se"].options)
        values = numbers(error, np.nan, "with no error of measurement")
        wrong = values < 0 if with_sigma else values <= 0
        refuse_rows(frame, error.text, values, wrong, "a standard error is above 0")
        arrays["error"] = np.nan_to_num(values)
    if "cens" in calls:
        arrays |= _censoring(evaluate, calls["cens"], terms.outcome.text, y)
    return arrays


def _censoring(evaluate: Evaluator, call: Expression, outcome: str, y: np.ndarray) -> dict[str, np.ndarray]:
    frame, (cut, *ends) = evaluate.frame, call.arguments
    codes = np.nan_to_num(where_known(evaluate, cut, lambda known: _codes(known, cut)))
    meaning = (
        "the codes of censoring are 0 (none), 1 (right: the truth is larger), -1 (left) and, with cens(cut, upper), 2 "
        "(interval). For other codes, write a comparison, as in cens(status == 1)"
    )
    refuse_rows(frame, cut.text, codes, ~np.isin(codes, [-1, 0, 1, *[2] * len(ends)]), meaning, advice="")
    if not ends:
        return {"censored": codes}
    upper, inside = np.nan_to_num(y), (codes == CENSORING["interval"]) & ~np.isnan(y)
    if inside.any():  # only these rows need an upper end
        upper[inside] = replace(evaluate, frame=frame[inside]).single(ends[0])
    refuse_rows(
        frame, ends[0].text, upper, inside & (upper <= y), f"an interval ends above its start, '{outcome}'"
    )
    return {"censored": codes, "upper": upper}


def _codes(evaluate: Evaluator, cut: Expression) -> np.ndarray:
    frame = evaluate.frame
    if cut.column is None or holds_numbers(frame, name := find_column(frame, cut.column)):
        return evaluate.single(cut)
    by_row, labels = labelled(frame, name)
    codes = np.array([_WORDS.get(label.lower(), np.nan) for label in labels], float)[by_row]
    words = np.array([f"'{label}'" for label in labels])[by_row]
    refuse_rows(frame, cut.text, words, np.isnan(codes), f"the words of censoring are {', '.join(CENSORING)}")
    return codes
