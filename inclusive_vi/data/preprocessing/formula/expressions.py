"""What a formula computes from columns. It can call the functions listed here, and nothing else."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from inclusive_vi.data.preprocessing.categories import rows_where
from inclusive_vi.data.preprocessing.formula import bases
from inclusive_vi.data.reading.columns import find_column, numbers, refuse_missing, source
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
}  # fmt: skip
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "negative": np.negative,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
}  # fmt: skip
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass(frozen=True)
class Expression:
    """A column, a constant or a call. `text` is how results and messages name it."""

    text: str = field(compare=False)
    column: str | None = None
    constant: Any = None
    function: str | None = None
    arguments: tuple[Expression, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()

    def columns(self) -> Iterator[str]:
        if self.column is not None:
            yield self.column
        for argument in self.arguments:
            yield from argument.columns()


def bound_options(call: Expression, function: Callable[..., Any]) -> dict[str, Any]:
    """The constants that follow a call's first argument, by the names that `function` has for them."""
    signature = inspect.signature(function)
    try:
        if any(item.constant is None for item in call.arguments[1:]):
            raise TypeError
        given = [None, *(item.constant for item in call.arguments[1:])][: len(call.arguments)]
        return dict(list(signature.bind(*given, **dict(call.options)).arguments.items())[1:])
    except TypeError:
        options = [f"{name}={item.default!r}" for name, item in list(signature.parameters.items())[1:]]
        raise InclusiveVIError(
            f"Cannot read {call.text}. Write it as {call.function}({', '.join(['column', *options])})."
        ) from None


@dataclass
class Evaluator:
    """Expressions on the rows of one frame.

    Attributes:
        learned: What each transform took from the training rows, by its text. It is added to while `fitting`.
        fill: What stands in for a missing cell of each column. Without it, the cell is refused.
        copies: How many times each row counts in what is learned.
    """

    frame: DataFrame
    learned: dict[str, dict[str, Any]]
    fitting: bool = False
    fill: dict[str, float] = field(default_factory=dict)
    copies: np.ndarray | int = 1

    def __call__(self, expression: Expression) -> np.ndarray:
        """(rows,), or (rows, columns) for a basis."""
        if expression.column is not None:
            name = find_column(self.frame, expression.column)
            values = numbers(self.frame, name, allow_missing=expression.column in self.fill)
            return np.where(np.isnan(values), self.fill.get(expression.column, np.nan), values)
        if expression.function is None:
            if not isinstance(expression.constant, int | float):
                raise InclusiveVIError(
                    f"{expression.text} is not a number. Put a column's name in back-quotes: `my column`."
                )
            return np.full(len(self.frame), float(expression.constant))
        if any(isinstance(item.constant, str) for item in expression.arguments) and (
            expression.function in ("==", "!=")
        ):
            return self._has_word(expression)
        with np.errstate(all="ignore"):
            values = self._call(expression, expression.function).astype(np.float64)
        if expression.function not in bases.LEARNERS:
            self._refuse_non_finite(expression, values)
        return values

    def single(self, expression: Expression) -> np.ndarray:
        values = self(expression)
        if values.ndim > 1:
            raise InclusiveVIError(
                f"{expression.text} makes several columns, so it must be a term by itself."
            )
        return values

    def _call(self, call: Expression, function: str) -> np.ndarray:
        if function in OPERATORS:
            return OPERATORS[function](*map(self.single, call.arguments))
        if function in ELEMENTWISE:
            bound_options(call, lambda values: None)
            return ELEMENTWISE[function](self.single(call.arguments[0]))
        if function not in bases.LEARNERS:
            raise InclusiveVIError(f"{call.text} cannot be used inside another expression, or in this place.")
        learn, apply = bases.LEARNERS[function]
        options, values = bound_options(call, learn), self.single(call.arguments[0])
        if self.fitting and call.text not in self.learned:
            try:
                self.learned[call.text] = learn(np.repeat(values, self.copies), **options)
            except InclusiveVIError as error:
                raise InclusiveVIError(f"In {call.text}: {error}") from None
        return apply(values, **self.learned[call.text])

    def _has_word(self, comparison: Expression) -> np.ndarray:
        column, word = sorted(comparison.arguments, key=lambda item: item.column is None)
        if column.column is None:
            raise InclusiveVIError(f"In {comparison.text}, a word can only be compared with a column.")
        name = find_column(self.frame, column.column)
        refuse_missing(self.frame, name, self.frame[name].isna().to_numpy())
        equal = rows_where(self.frame, {name: word.constant}, must_match=self.fitting)
        return (equal == (comparison.function == "==")).astype(np.float64)

    def _refuse_non_finite(self, call: Expression, values: np.ndarray) -> None:
        wrong = np.flatnonzero(~np.isfinite(values))
        if not len(wrong):
            return
        causes = [
            f"{item.text} is {self(item)[wrong[0]]:g}" for item in call.arguments if any(item.columns())
        ]
        more = f" (and in {len(wrong) - 1:,} more)" if len(wrong) > 1 else ""
        hint = " For values that can be 0, there is log1p." if call.function == "log" else ""
        raise InclusiveVIError(
            f"{call.text} has no finite value in row {self.frame.index[wrong[0]]} of {source(self.frame)}{more}"
            f"{', where ' * bool(causes)}{' and '.join(causes)}. Correct the row, or change the formula.{hint}"
        )
