"""The layout of a formula."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inclusive_vi.data.preprocessing import column_roles
from inclusive_vi.data.preprocessing.categories import (
    describe_levels,
    encode_categories,
    find_levels,
    note_near_twins,
)
from inclusive_vi.data.preprocessing.formula import outcome
from inclusive_vi.data.preprocessing.formula.additions import addition_arrays, addition_labels, where_known
from inclusive_vi.data.preprocessing.formula.expressions import (
    COMPARISONS,
    Evaluator,
    Expression,
    bound_options,
)
from inclusive_vi.data.preprocessing.formula.matrices import (
    Factor,
    Matrix,
    design_matrix,
    new_group_key,
    row_groups,
)
from inclusive_vi.data.preprocessing.tabular import Missing, Names, Tabular
from inclusive_vi.data.preprocessing.target_classes import describe_classes
from inclusive_vi.data.reading import limits
from inclusive_vi.data.reading.columns import (
    counted,
    find_column,
    find_columns,
    listed,
    match_column,
    numbers,
    refuse_missing,
    source,
)
from inclusive_vi.data.reading.labels import match_levels
from inclusive_vi.errors import InclusiveVIError, suggest, warn
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame

    from inclusive_vi.data.preprocessing.formula.syntax import GroupTerm, Side, Terms

_MOST_COPIES = 10**7


class Design(Tabular):
    """Gives `models.Formula` its tensors, in the table's own units. A fit of that model picks it by itself.

    They are "y", perhaps "trials", "error", "weights", "censored" and "upper", and those of each predictor, after
    a prefix such as "sigma~" for all but the outcome's: "x", perhaps "offset", the columns "smooth s" of each smooth,
    and for each grouping g the codes "group g" and the columns "slopes g". Where some rows are in groups that the
    training rows lacked, "new g" tells those apart.

    Args:
        formula: As in `models.Formula`.
        likelihood: As in `models.Formula`.
        classes: As in `models.Formula`.
        parameters: As in `models.Formula`.
        categorical: As in `Table`.
        id: As in `Table`.
        positive: As in `Table`.
        missing: As in `Table`.
    """

    stored = (*Tabular.stored, "learned", "fill", "categories", "group_levels", "known_groups")

    def __init__(
        self,
        formula: str,
        likelihood: str | None = None,
        classes: list[str] | None = None,
        *,
        parameters: dict[str, str] | None = None,
        categorical: Names = None,
        id: Names = None,
        positive: str | int | bool | None = None,
        missing: Missing = "refuse",
    ) -> None:
        super().__init__(categorical=categorical, id=id, positive=positive, missing=missing)
        self.formula, self.likelihood, self.classes = formula, likelihood, classes
        self.parameters = parameters or {}
        self.learned: dict[str, dict[str, Any]] = {}
        self.fill: dict[str, float] = {}  # the training mean of each column that is used as numbers
        self.categories: dict[str, dict[str, list]] = {}  # the levels of each factor, and their shares
        self.group_levels: dict[str, list[str]] = {}  # of each grouping column
        self.known_groups: dict[str, list[list[str]]] = {}  # of each grouping, which may have several columns

    @property
    def terms(self) -> Terms:
        from inclusive_vi.data.preprocessing.formula.syntax import parse  # it imports pandas

        return parse(self.formula, tuple(self.parameters.items()))

    def named_columns(self) -> tuple[list[str], list[str]]:
        """The columns that predict, and those that give groups."""
        terms = self.terms
        trials = None if terms.trials_need_outcome else terms.trials
        inputs = _columns_of([*terms.factors, *terms.offsets, *filter(None, [trials])])
        return inputs, list(dict.fromkeys(name for group in terms.groups for name in group.columns))

    def varied_columns(self) -> list[str]:
        """The inputs that the mean of one trial may depend on."""
        return _columns_of([*self.terms.factors, *self.terms.offsets])

    def without_groups(self) -> Design:
        """A copy that puts every row in a typical group, and reads no grouping column."""
        typical = copy.copy(self)
        typical.group_columns = {}
        return typical

    def label_columns(self) -> list[str]:
        """The columns whose spelling matters, apart from those of groups."""
        terms = self.terms
        found = [factor for factor in terms.factors if factor.function == "C"]
        found += [
            part
            for factor in terms.factors
            for part in _parts(factor)
            if any(isinstance(item.constant, str) for item in part.arguments)
        ]
        return _columns_of(found + [terms.outcome] * (self.likelihood == "categorical"))

    def fit(self, frame: DataFrame) -> list[str]:
        terms, (self.inputs, grouping) = self.terms, self.named_columns()
        observed = _columns_of([terms.outcome])
        find_columns(frame, dict.fromkeys([*observed, *self.inputs, *grouping]))
        predictors = find_columns(frame, dict.fromkeys([*_columns_of(terms.factors), *grouping]))
        if terms.outcome.column is not None and find_column(frame, terms.outcome.column) in predictors:
            raise InclusiveVIError(f"'{terms.outcome.text}' is the outcome, so it cannot be a term too.")
        self.columns, self.target_column = list(frame.columns), observed[0]
        self.id_columns = find_columns(frame, self.id, "id column")
        self.group_columns = {name: name for name in grouping}
        frame = self._complete_rows(frame)
        if not len(frame):
            raise InclusiveVIError(
                f"Every training row of {source(frame)} lacks a cell that the formula uses."
            )
        notes = self._fit_outcome(frame) + self._fit_factors(frame)
        self._fit_conventions(frame)
        factors = self._factors(frame, fitting=True)
        self.group_levels = {name: find_levels(frame, find_column(frame, name)) for name in grouping}
        for prefix, side in terms.sides.items():
            common = self._common(side, factors, len(frame))
            if not common.names:
                raise InclusiveVIError("The formula needs an intercept, or another term outside its groups.")
            self.labels |= {f"{prefix}x": common.names, f"{prefix}terms": common.terms}
            notes += _check_columns(common) + self._fit_groups(frame, factors, prefix, side)
        for call, *by in terms.sides[""].smooths:  # the terms that are only the straight part of a curve
            self.labels.setdefault("smoothed", []).append(
                ":".join(item.text for item in (call.arguments[0], *by))
            )
        for offset in terms.offsets:
            self._evaluator(frame, fitting=True).single(offset)
        return [
            *dict.fromkeys(notes),
            *(note for pair in self.group_levels.items() for note in note_near_twins(*pair)),
        ]

    def _needed(self, frame: DataFrame) -> list[str]:
        """Only the columns of terms can be imputed."""
        terms = self.terms
        beside = [call.arguments[0] for call in terms.additions.values()]
        exact = _columns_of([terms.outcome, *terms.offsets, *filter(None, [terms.trials]), *beside])
        return [*super()._needed(frame), *exact]

    def _fit_outcome(self, frame: DataFrame) -> list[str]:
        terms, evaluate, notes = self.terms, Evaluator(frame, self.learned, fitting=True), []
        likelihood, text = self.likelihood, terms.outcome.text
        if likelihood is None:
            named = (
                match_column(frame, text) in find_columns(frame, self.categorical)
                or self.positive is not None
            )
            likelihood, holds = outcome.choose_likelihood(terms, evaluate, named, self.classes is not None)
            notes.append(
                f"'{text}' holds {holds}, so the likelihood is {likelihood}. Set likelihood for another."
            )
        additions = addition_labels(terms, likelihood)
        classes = outcome.outcome_classes(terms, frame, likelihood, self.classes, self.positive)
        values = outcome.outcome_values(terms, evaluate, likelihood, classes)
        if terms.trials is None and values.min() == values.max():
            raise InclusiveVIError(
                f"'{text}' is the same in every training row, so there is nothing to explain."
            )
        self.labels = {"likelihood": [likelihood], "outcome": [text]} | ({"y": classes} if classes else {})
        self.labels |= additions
        return notes + (
            [describe_classes(frame, match_column(frame, text) or text, classes)] if classes else []
        )

    def _fit_factors(self, frame: DataFrame) -> list[str]:
        from inclusive_vi.data.preprocessing.formula.syntax import category_column

        named, notes = find_columns(frame, self.categorical), []
        for factor in self.terms.factors:
            column = category_column(factor)
            if column is None:
                continue
            name = find_column(frame, column)
            role = "categories" if factor.function or name in named else column_roles.role(frame, name)
            if column_roles.role_as_feature(frame, name, role) == "categories":
                self.levels[column] = levels = _levels(frame, name, factor)
                shares = np.nanmean(encode_categories(frame, name, levels), 0)
                self.categories[factor.text] = {"levels": levels, "shares": shares.tolist()}
                notes.append(describe_levels(column, levels))
        numeric = [item for item in self.terms.factors if item.text not in self.categories]
        measured = {
            part.column for item in numeric for part in _parts(item, stop_at=COMPARISONS) if part.column
        }
        for column in _columns_of(numeric):
            name = find_column(frame, column)
            role = column_roles.role(frame, name)
            if role == "date" and column not in measured:  # a comparison needs no even scale
                continue
            if column_roles.role_as_feature(frame, name, role) == "numbers":
                self.fill[column] = float(np.nanmean(numbers(frame, name, allow_missing=True)))
        return notes

    def _fit_groups(
        self, frame: DataFrame, factors: dict[Expression, Factor], prefix: str, side: Side
    ) -> list[str]:
        notes = []
        for name, parts in _groupings(side).items():
            groups = row_groups(frame, parts[0].columns, self.group_levels, self.conventions)[1]
            if len(groups) < 2:
                raise InclusiveVIError(
                    f"The group term for '{name}' has one level, '{':'.join(groups[0])}', so nothing can vary "
                    "between groups. Remove the term, or add rows from other groups."
                )
            matrix, sets = _slopes(parts, factors, len(frame))
            if repeated := [column for column, count in Counter(matrix.names).items() if count > 1]:
                raise InclusiveVIError(
                    f"Two group terms let '{repeated[0]}' vary by '{name}'. A term has an intercept unless it "
                    f"starts with 0, as in (1 | {name}) + (0 + x | {name})."
                )
            _check_columns(matrix)
            self.known_groups[name] = [list(group) for group in groups]
            self.labels[f"{prefix}group {name}"] = [":".join(group) for group in groups]
            self.labels |= {
                f"{prefix}slopes {name}": matrix.names,
                f"{prefix}terms {name}": matrix.terms,
                f"{prefix}sets {name}": sets,
            }
            single = " Each has one row, so their sd is hard to tell from noise." * (
                len(groups) == len(frame)
                and self.labels["likelihood"][0] not in ("poisson", "binomial")
                and "se" not in self.labels
            )
            notes.append(f"'{name}' has {counted(len(groups), 'group')}.{single}")
        return notes

    def admit(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        """A group that only held-out rows have is a new one."""
        return self._usable_rows(frame)

    def transform(self, frame: DataFrame) -> Batch:
        terms, likelihood, exact = self.terms, self.labels["likelihood"][0], Evaluator(frame, self.learned)
        find_columns(frame, dict.fromkeys([*self.named_columns()[0], *self.group_columns]))
        factors, classes, arrays = self._factors(frame), self.labels.get("y", []), dict[str, np.ndarray]()
        for prefix, side in terms.sides.items():
            own = {"x": self._common(side, factors, len(frame)).values}
            if side.offsets:
                own["offset"] = np.sum([exact.single(offset) for offset in side.offsets], 0)
            for name, parts in _groupings(side).items():
                own[f"slopes {name}"] = _slopes(parts, factors, len(frame))[0].values
                own |= self._group_codes(frame, name, parts[0].columns)
            own |= {f"smooth {name}": values for name, values in _smooths(side, factors)}
            arrays |= {prefix + name: values for name, values in own.items()}
        y = where_known(
            exact, terms.outcome, lambda known: outcome.outcome_values(terms, known, likelihood, classes)
        )
        arrays |= addition_arrays(terms, exact, likelihood, y)
        if all(match_column(frame, name) for name in terms.outcome.columns()):
            arrays["y"] = y
        return {name: torch.from_numpy(values) for name, values in arrays.items()}

    def _group_codes(self, frame: DataFrame, name: str, columns: tuple[str, ...]) -> dict[str, np.ndarray]:
        if not self.group_columns:
            return {f"group {name}": np.zeros(len(frame), np.int64), f"new {name}": np.full(len(frame), -1)}
        by_row, groups = row_groups(frame, columns, self.group_levels, self.conventions)
        known = {tuple(group): code for code, group in enumerate(self.known_groups[name])}
        arrays = {f"group {name}": np.array([known.get(group, 0) for group in groups], np.int64)[by_row]}
        if new := [":".join(group) for group in groups if group not in known]:
            warn(
                f"'{name}' has groups in {source(frame)} that were not in the training rows: {listed(new)}. Their "
                "effects are drawn from the population of groups."
            )
            keys = [0 if group in known else new_group_key(group) for group in groups]
            arrays[f"new {name}"] = np.array(keys, np.int64)[by_row]
        return arrays

    def _common(self, side: Side, factors: dict[Expression, Factor], rows: int) -> Matrix:
        """An ordinal model's cutpoints are measured from an intercept, whatever the formula says."""
        terms = side.common
        lacks = self.labels["likelihood"] == ["ordinal"] and () not in terms
        return design_matrix(((), *terms) if lacks else terms, factors, rows)

    def _evaluator(self, frame: DataFrame, fitting: bool) -> Evaluator:
        evaluate = Evaluator(frame, self.learned, fitting, self.fill if self.missing == "impute" else {})
        if fitting and "weights" in self.terms.additions:
            weights = evaluate.single(self.terms.additions["weights"].arguments[0])
            if not weights.any():
                raise InclusiveVIError("Every training row has a weight of 0.")
            if (weights == weights.round().clip(0)).all() and weights.sum() <= _MOST_COPIES:
                evaluate.copies = weights.astype(int)
        return evaluate

    def _factors(self, frame: DataFrame, fitting: bool = False) -> dict[Expression, Factor]:
        evaluate, factors = self._evaluator(frame, fitting), {}
        for factor in self.terms.factors:
            if factor.text in self.categories:
                factors[factor] = self._indicators(
                    frame, next(factor.columns()), **self.categories[factor.text]
                )
            elif (values := evaluate(factor)).ndim == 1:
                factors[factor] = Factor(values[:, None], [factor.text], False)
            else:
                names = [f"{factor.text}[{number + 1}]" for number in range(values.shape[1])]
                factors[factor] = Factor(values, names, False)
        return factors

    def _indicators(self, frame: DataFrame, column: str, levels: list[str], shares: list[float]) -> Factor:
        name = find_column(frame, column)
        if self.missing != "impute":
            refuse_missing(frame, name, frame[name].isna().to_numpy())
        others = encode_categories(frame, name, levels, self.conventions.get(column))
        others = np.where(np.isnan(others), shares, others)
        values = np.column_stack([1 - others.sum(1), others])
        return Factor(values, [f"{column}={level}" for level in levels], True)


def _groupings(side: Side) -> dict[str, list[GroupTerm]]:
    """The group terms that share their groups, under the name of the first."""
    found: dict[frozenset[str], list[GroupTerm]] = {}
    for group in side.groups:
        found.setdefault(frozenset(group.columns), []).append(group)
    return {":".join(parts[0].columns): parts for parts in found.values()}


def _smooths(side: Side, factors: dict[Expression, Factor]) -> Iterator[tuple[str, np.ndarray]]:
    """One for each call, or for each category of its `by`."""
    for call, *by in side.smooths:
        basis = factors[call].values
        if not by:
            yield call.text, basis
            continue
        values, names, _ = factors[by[0]]
        limits.check_cells(len(basis), basis.shape[1] * len(names), f"{call.text} by {by[0].text}")
        for name, column in zip(names, values.T, strict=True):
            yield f"{call.text}:{name}", basis * column[:, None]


def _columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns()))


def _parts(expression: Expression, stop_at: tuple[str, ...] = ()) -> Iterator[Expression]:
    yield expression
    for argument in () if expression.function in stop_at else expression.arguments:
        yield from _parts(argument, stop_at)


def _levels(frame: DataFrame, name: str, factor: Expression) -> list[str]:
    """With the baseline first."""
    levels = find_levels(frame, name)
    limits.check_categories(len(levels), name)
    if len(levels) < 2:
        raise InclusiveVIError(f"The term '{factor.text}' has one category, '{levels[0]}'. Remove it.")
    baseline = bound_options(factor, lambda column, ref=None: None).get("ref") if factor.function else None
    if baseline is not None:
        import pandas as pd

        given = pd.DataFrame({name: [baseline]}, index=["ref"])
        position = match_levels(given, name, levels, "text").positions[0]
        if position < 0:
            raise InclusiveVIError(
                f"In {factor.text}: no row has '{baseline}'. {suggest(str(baseline), levels)}"
            )
        levels.insert(0, levels.pop(position))
    return levels


def _slopes(parts: list[GroupTerm], factors: dict[Expression, Factor], rows: int) -> tuple[Matrix, list[str]]:
    """The columns whose coefficients vary by group, and for each the first of those it is correlated with."""
    blocks, names, terms, sets = [], list[str](), list[str](), list[str]()
    for part in parts:
        matrix = design_matrix(part.terms, factors, rows)
        blocks.append(matrix.values)
        names += matrix.names
        terms += matrix.terms
        sets += matrix.names[:1] * len(matrix.names) if part.correlated else matrix.names
    return Matrix(np.concatenate(blocks, axis=1), names, terms), sets


def _check_columns(matrix: Matrix) -> list[str]:
    values, names, terms = matrix
    if names.count("intercept") > 1 or "intercept" in names[1:]:
        raise InclusiveVIError("A column called 'intercept' would be taken for the model's own. Rename it.")
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->j", values, values)
    if huge := [name for name, square in zip(names, squares, strict=True) if not np.isfinite(square)]:
        raise InclusiveVIError(f"The numbers in {listed(huge)} are too large to square. Rescale them.")
    for name, term, constant in zip(names, terms, np.ptp(values, axis=0) == 0, strict=True):
        if constant and name == term != "intercept" and "intercept" in names:
            raise InclusiveVIError(f"The term '{term}' is the same in every training row. Remove it.")
    unit = values / np.sqrt(np.where(squares > 0, squares, 1.0))
    left = np.abs(np.diagonal(np.linalg.qr(unit, mode="r")))
    aliased = [name for name, part in zip(names, left, strict=False) if part < 1e-11] + names[len(left) :]
    if not aliased:
        return []
    return [
        f"The rows cannot tell {listed(aliased)} from the terms before, so only the priors separate them."
    ]
