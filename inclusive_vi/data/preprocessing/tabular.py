"""The default layout: features, an optional target and grouping columns."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch

from inclusive_vi.data.preprocessing import column_roles
from inclusive_vi.data.preprocessing.categories import (
    describe_levels,
    encode_categories,
    encode_groups,
    find_levels,
    note_near_twins,
)
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.moments import Moments
from inclusive_vi.data.preprocessing.target_classes import describe_classes, encode_classes, find_classes
from inclusive_vi.data.reading import limits
from inclusive_vi.data.reading.columns import (
    as_names,
    count_missing,
    counted,
    find_column,
    find_columns,
    listed,
    match_column,
    number_matrix,
    numbers,
    refuse_missing,
    source,
)
from inclusive_vi.data.reading.labels import find_convention, match_levels
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame

Names = Sequence[str | int] | str | None
Missing = Literal["refuse", "drop", "impute", "unlabelled"]
_MISSING_ADVICE = "Fill it in, or set data.missing to 'drop' or 'impute'."


class Tabular(Layout):
    """Gives "x" (rows, features), "y" (rows,) and a tensor of codes for each group.

    The arguments are those of the same names in `Table`.
    """

    stored = (
        *Layout.stored,
        "columns",
        "target_column",
        "id_columns",
        "group_columns",
        "levels",
        "conventions",
        "means",
    )

    def __init__(
        self,
        *,
        target: str | int | None = None,
        features: Names = None,
        drop: Names = None,
        categorical: Names = None,
        groups: Names = None,
        id: Names = None,
        positive: str | int | bool | None = None,
        missing: Missing = "refuse",
        standardise: bool = True,
        standardise_target: bool = False,
        binarise: float | None = None,
        divide_by: float | None = None,
        keep_constant: bool = False,
        row_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        require_choice("data.missing", missing, ("refuse", "drop", "impute", "unlabelled"))
        if divide_by is not None and not 0 < divide_by < math.inf:
            raise InclusiveVIError(f"data.divide_by must be a positive number, not {divide_by}.")
        if divide_by is not None and binarise is not None:
            raise InclusiveVIError(
                "Give data.binarise (a threshold in the file's units) or data.divide_by, not both."
            )
        self.target, self.positive, self.missing = target, positive, missing
        self.features = None if features is None else as_names(features)
        self.drop, self.categorical = as_names(drop), as_names(categorical)
        self.groups, self.id = as_names(groups), as_names(id)
        self.standardise, self.standardise_target = standardise, standardise_target
        self.binarise, self.divide_by = binarise, divide_by
        self.row_shape = None if row_shape is None else _checked_shape(row_shape)
        self.keep_constant = keep_constant or row_shape is not None

        self.columns: list[str] = []
        self._chosen: list[str] = []  # the inputs before constants go, whose missing cells drop a row
        self.target_column: str | None = None
        self.id_columns: list[str] = []
        self.group_columns: dict[str, str] = {}
        self.levels: dict[str, list[str]] = {}  # of each categorical input; the first is the baseline
        self.conventions: dict[str, str] = {}  # how each column of categories or groups was written
        self.means = torch.zeros(0, dtype=torch.float64)

    def fit(self, frame: DataFrame) -> list[str]:
        notes = self.choose_columns(frame)
        frame = self._complete_rows(frame)
        if not len(frame):
            raise InclusiveVIError(
                f"Every training row of {source(frame)} has a missing cell. Drop the emptiest columns."
            )
        for name in self.levels:
            self.levels[name] = find_levels(frame, name)
            limits.check_categories(len(self.levels[name]), name)
        self._fit_conventions(frame)
        width = len(self._feature_names())
        limits.check_cells(len(frame), width, f"With its categories as columns, {source(frame)}")
        moments = Moments(width)
        matrix = self._matrix(frame)
        step = max(1, 100_000 // max(width, 1))  # chunks that stay in the cache
        for start in range(0, len(matrix), step):
            moments.add(matrix[start : start + step])
        notes += self.fit_features(moments)
        notes += [describe_levels(name, levels) for name, levels in self.levels.items()]
        for column in self.group_columns.values():
            notes += note_near_twins(column, find_levels(frame, column))
        return notes + self.fit_target(frame)

    def _fit_conventions(self, frame: DataFrame) -> None:
        names = [*self.levels, *self.group_columns.values()]
        self.conventions = {name: find_convention(frame, find_column(frame, name)) for name in names}

    def choose_columns(self, frame: DataFrame) -> list[str]:
        self.columns = list(frame.columns)
        self.target_column = None if self.target is None else find_column(frame, self.target, "target column")
        self.id_columns = find_columns(frame, self.id, "id column")
        self.group_columns = dict(
            zip(self.groups, find_columns(frame, self.groups, "group column"), strict=True)
        )
        if clash := {"x", "y"} & set(self.groups):
            raise InclusiveVIError(
                f"A group column cannot be called '{clash.pop()}'. Rename it in the table."
            )
        if self.target_column in self.group_columns.values():
            raise InclusiveVIError(
                f"'{self.target_column}' is the target, so it cannot be in data.groups too."
            )
        self.labels = {group: [] for group in self.groups}
        categorical = find_columns(frame, self.categorical)
        unwanted = {self.target_column, *find_columns(frame, self.drop)}
        if self.features is None:
            unwanted |= {*self.id_columns, *self.group_columns.values()}
        named = find_columns(frame, self.features or [], "feature column")
        if self.target_column in named:
            raise InclusiveVIError(
                f"'{self.target_column}' is the target, so it cannot be in data.features too."
            )
        self.inputs, self.levels = [], {}
        left_out: dict[str, list[str]] = {}
        plain = column_roles.plain_numbers(frame)
        for name in dict.fromkeys(frame.columns if self.features is None else named):
            if name in unwanted:
                continue
            role: column_roles.Role = "categories"
            if name not in categorical:
                role = "numbers" if name in plain else column_roles.role(frame, name)
            if name in named:
                role = column_roles.role_as_feature(frame, name, role)
            if role == "categories":
                self.levels[name] = []
            (self.inputs if role in ("numbers", "categories") else left_out.setdefault(role, [])).append(name)
        if self.levels and (self.binarise is not None or self.divide_by is not None):
            raise InclusiveVIError(
                f"data.binarise and data.divide_by are for numbers, unlike {listed(list(self.levels))}. "
                "Leave such columns out with data.drop."
            )
        self._chosen = list(self.inputs)
        self.id_columns = self.id_columns or left_out.get("id", [])
        return column_roles.explain(frame, left_out, [] if named else self.inputs)

    def fit_features(self, moments: Moments) -> list[str]:
        """Drop constant inputs and set the scales, from the moments of the encoded columns."""
        owners = [name for name in self.inputs for _ in self._names_of(name)]
        if huge := list(compress(owners, ~np.isfinite(moments.squares))):
            raise InclusiveVIError(
                f"The numbers in {listed(huge)} are too large to square. Correct or rescale them."
            )
        varying = {
            name for name, varies in zip(owners, moments.varies, strict=True) if varies or self.keep_constant
        }
        constant = [name for name in self.inputs if name not in varying]
        keep = np.array([name in varying for name in owners], dtype=bool)
        self.inputs = [name for name in self.inputs if name in varying]
        self.levels = {name: levels for name, levels in self.levels.items() if name in varying}
        self.labels["x"] = self._feature_names()
        if self.row_shape is not None and math.prod(self.row_shape) != len(self.labels["x"]):
            raise InclusiveVIError(
                f"data.row_shape {list(self.row_shape)} has {math.prod(self.row_shape):,} entries, but the table "
                f"has {counted(len(self.labels['x']), 'feature')}. Change it, or set data.target or data.drop."
            )
        self.means = torch.from_numpy(moments.mean[keep])
        self.feature_centre = self.feature_scale = None
        if self.divide_by is not None:
            self.feature_centre = torch.zeros_like(self.means)
            self.feature_scale = torch.full_like(self.means, self.divide_by)
        elif self.standardise and self.binarise is None:
            self.feature_centre, self.feature_scale = (
                self.means.clone(),
                torch.from_numpy(moments.scale[keep]),
            )
        if not (self.inputs or self.groups) and self.target_column is None:
            raise InclusiveVIError(
                "The table has no column that varies and is not an id or a date. Name some in data.features."
            )
        return (
            [f"Dropped {counted(len(constant), 'constant column')}: {listed(constant)}."] if constant else []
        )

    def fit_target(self, frame: DataFrame) -> list[str]:
        name = self.target_column
        if name is None:
            given = {"positive": self.positive is not None, "standardise_target": self.standardise_target}
            return [f"data.{key} is not used, as there is no data.target." for key in given if given[key]]
        if classes := find_classes(frame, name, self.positive, as_numbers=self.standardise_target):
            self.labels["y"] = classes
            return [describe_classes(frame, name, classes)]
        if self.standardise_target:
            moments = Moments(1)
            moments.add(numbers(frame, name)[:, None])
            self.target_centre, self.target_scale = float(moments.mean[0]), float(moments.scale[0])
        return []

    def admit(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        """Also registers group levels, so that one met only in held-out rows gets its prior."""
        complete, notes = self._usable_rows(frame)
        for group, column in self.group_columns.items():
            name, known = find_column(frame, column), self.labels[group]
            unseen = set(match_levels(complete, name, known, self.conventions.get(column), False).unseen)
            in_order = [level for level in find_levels(complete, name) if level in unseen]
            known += in_order + sorted(unseen.difference(in_order))
        return complete, notes

    def _usable_rows(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        complete = self._complete_rows(frame)
        notes = []
        if dropped := len(frame) - len(complete):
            notes.append(f"Dropped {counted(dropped, 'row')} with missing cells")
        if self.missing == "impute" and (
            holes := count_missing(complete, find_columns(complete, self.inputs))
        ):
            notes.append(describe_imputed(holes))
        return complete, notes

    def transform(self, frame: DataFrame) -> Batch:
        used = find_columns(frame, dict.fromkeys([*self.inputs, *self.group_columns.values()]))
        if self.missing != "impute":
            for column in count_missing(frame, used[: len(self.inputs)]):
                advice = "Fill it in, or set data.missing to 'impute'."
                refuse_missing(frame, column, frame[column].isna().to_numpy(), advice)
        batch = {"x": self.scale_features(self._matrix(frame))}
        name = None if self.target_column is None else match_column(frame, self.target_column)
        if name is not None and name not in used:
            if "y" in self.labels:
                batch["y"] = torch.from_numpy(encode_classes(frame, name, self.labels["y"]))
            else:
                values = numbers(frame, name, allow_missing=True)
                batch["y"] = torch.from_numpy((values - self.target_centre) / self.target_scale)
        for group, column in self.group_columns.items():
            levels, convention = self.labels[group], self.conventions.get(column)
            batch[group] = torch.from_numpy(
                encode_groups(frame, find_column(frame, column), levels, convention)
            )
        return batch

    def scale_features(self, matrix: np.ndarray) -> torch.Tensor:
        """Impute and scale encoded columns, in place."""
        absent = np.isnan(matrix)
        if absent.any():
            np.copyto(matrix, self.means.numpy(), where=absent)
        if self.binarise is not None:
            np.greater(matrix, self.binarise, out=matrix, casting="unsafe")
        elif self.feature_centre is not None and self.feature_scale is not None:
            matrix -= self.feature_centre.numpy()
            matrix /= self.feature_scale.numpy()
        features = torch.from_numpy(matrix)
        return features if self.row_shape is None else features.unflatten(1, self.row_shape)

    def identify(self, frame: DataFrame) -> DataFrame:
        known = [name for column in self.id_columns if (name := match_column(frame, column)) is not None]
        used = {match_column(frame, name) for name in (*self.inputs, *self.group_columns.values())}
        return frame[known or [name for name in column_roles.named_ids(frame) if name not in used]]

    def column_orders(self) -> list[list[str]]:
        return [self.inputs, [name for name in self.columns if name != self.target_column], self.columns]

    def _names_of(self, name: str) -> list[str]:
        return [f"{name}={level}" for level in self.levels[name][1:]] if name in self.levels else [name]

    def _feature_names(self) -> list[str]:
        return [feature for name in self.inputs for feature in self._names_of(name)]

    def _needed(self, frame: DataFrame) -> list[str]:
        """The columns in which a row cannot lack a cell."""
        needed = [
            *self.group_columns.values(),
            *as_names(self.target_column) * (self.missing != "unlabelled"),
        ]
        if self.missing != "impute":
            chosen = self._chosen or self.inputs  # a stored layout has only the latter
            needed = [name for name in chosen if match_column(frame, name)] + needed
        return needed

    def _complete_rows(self, frame: DataFrame) -> DataFrame:
        incomplete = list(count_missing(frame, find_columns(frame, dict.fromkeys(self._needed(frame)))))
        if incomplete and self.missing in ("refuse", "unlabelled"):
            refuse_missing(frame, incomplete[0], frame[incomplete[0]].isna().to_numpy(), _MISSING_ADVICE)
        return frame.dropna(subset=incomplete) if incomplete else frame

    def _matrix(self, frame: DataFrame) -> np.ndarray:
        """The encoded inputs, with NaN wherever the training mean is to stand in."""
        columns = find_columns(frame, self.inputs)
        if not self.levels:
            return number_matrix(frame, columns, allow_missing=True)
        blocks = [
            encode_categories(frame, column, self.levels[name], self.conventions.get(name))
            if name in self.levels
            else number_matrix(frame, [column], allow_missing=True)
            for name, column in zip(self.inputs, columns, strict=True)
        ]
        return np.concatenate(blocks, axis=1)


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if isinstance(shape, str) or not isinstance(shape, Sequence) or not shape:
        raise InclusiveVIError(f"data.row_shape is a list such as [1, 28, 28], or auto, not {shape!r}.")
    require_at_least(1, **{f"data.row_shape[{axis}]": size for axis, size in enumerate(shape)})
    return tuple(shape)


def describe_imputed(holes: Mapping[str, int]) -> str:
    cells = counted(sum(holes.values()), "missing cell")
    return (
        f"Imputed {cells} of {listed(list(holes))} with the training mean, which understates the uncertainty."
    )
