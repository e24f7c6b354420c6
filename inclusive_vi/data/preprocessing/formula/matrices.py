"""Terms as the columns of a design matrix, and grouping columns as codes."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from inclusive_vi.data.preprocessing.formula.expressions import Expression
from inclusive_vi.data.reading import limits
from inclusive_vi.data.reading.columns import find_column, refuse_missing
from inclusive_vi.data.reading.labels import match_levels
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

    from inclusive_vi.data.preprocessing.formula.syntax import Term

_MOST_COLUMNS = 2000


class Factor(NamedTuple):
    """An expression's values, (rows, names). A category has an indicator for every level, the baseline first."""

    values: np.ndarray
    names: list[str]
    categorical: bool


class Matrix(NamedTuple):
    """`names` and `terms` have an entry for each column."""

    values: np.ndarray
    names: list[str]
    terms: list[str]


def design_matrix(terms: Sequence[Term], factors: Mapping[Expression, Factor], rows: int) -> Matrix:
    blocks, names, owners = [np.zeros((rows, 0))], list[str](), list[str]()
    for term, parts in _coded(terms, factors):
        width = int(np.prod([len(part.names) for part in parts], dtype=float))
        if len(names) + width > _MOST_COLUMNS:
            raise InclusiveVIError(
                f"With '{':'.join(factor.text for factor in term)}' the formula has over {_MOST_COLUMNS:,} "
                "coefficients. For a column with many categories, use a group term: (1 | column)."
            )
        limits.check_cells(rows, len(names) + width, "The formula's design matrix")
        block = np.ones((rows, 1))
        for part in parts:
            block = (block[:, :, None] * part.values[:, None, :]).reshape(rows, -1)
        blocks.append(block)
        names += [
            ":".join(each) or "intercept" for each in itertools.product(*(part.names for part in parts))
        ]
        owners += [":".join(factor.text for factor in term) or "intercept"] * width
    return Matrix(np.concatenate(blocks, axis=1), names, owners)


def _coded(
    terms: Sequence[Term], factors: Mapping[Expression, Factor]
) -> Iterable[tuple[Term, list[Factor]]]:
    """A category loses its baseline wherever earlier terms already span it."""
    from formulae.contrasts import pick_contrasts

    by_numbers: dict[frozenset, dict[Term, list[Expression]]] = {}
    for term in terms:
        numeric = frozenset(item for item in term if not factors[item].categorical)
        by_numbers.setdefault(numeric, {})[term] = [item for item in term if item not in numeric]
    codings = {term: found for alike in by_numbers.values() for term, found in pick_contrasts(alike).items()}
    for term in terms:
        for keeps_baseline in codings[term]:
            parts = []
            for item in term:
                values, names, categorical = factors[item]
                if not categorical or item in keeps_baseline:
                    first = int(categorical and not keeps_baseline[item])
                    parts.append(Factor(values[:, first:], names[first:], categorical))
            yield term, parts


def row_groups(
    frame: DataFrame, columns: Sequence[str], levels: Mapping[str, list[str]], conventions: Mapping[str, str]
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """A code for each row, and what each stands for: a level of each column, spelled and sorted as in `levels`."""
    codes, spellings = [], []
    for column in columns:
        name, known = find_column(frame, column), levels[column]
        by_row, labels, positions = match_levels(frame, name, known, conventions.get(column))
        refuse_missing(frame, name, by_row < 0)
        codes.append(np.where(positions < 0, len(known) + np.arange(len(labels)), positions)[by_row])
        spellings.append([*known, *labels])
    combinations, inverse = np.unique(np.stack(codes, 1), axis=0, return_inverse=True)
    groups = [
        tuple(words[code] for words, code in zip(spellings, each, strict=True)) for each in combinations
    ]
    return inverse.reshape(-1), groups


def new_group_key(group: tuple[str, ...]) -> int:
    """Above 0, and the same in every chunk and call, so that the rows of a new group share its effect."""
    return 1 + zlib.crc32("\0".join(group).encode(errors="replace"))
