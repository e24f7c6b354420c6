"""A table and how to read, split and preprocess it: the `data` section of a config."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping, Set
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from inclusive_vi.component import resolve
from inclusive_vi.data import memory_mapped
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.preprocessing.categories import rows_where
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.grouping import unit_codes
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.tabular import Tabular
from inclusive_vi.data.reading import limits
from inclusive_vi.data.reading.columns import as_names, counted, listed, source
from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice
from inclusive_vi.modelling.rows import Rows

if TYPE_CHECKING:
    from pandas import DataFrame

_FEWEST_EXAMPLES, _EXAMPLE_CELLS = 512, 2**22


@dataclasses.dataclass(eq=False)
class Table:
    """A table of data, one row per observation.

    Args:
        path: A CSV, TSV (either may be compressed), xlsx, Parquet or npy file; `sklearn:NAME` for a set
            bundled with scikit-learn; or `openml:NAME`. A relative path that is not found is looked for
            in the folder INCLUSIVE_VI_DATA (default `data`). From Python, also a DataFrame or an array.
        target: The column to predict. Columns without names are numbered from 0, or back from -1.
        features: The columns to predict from. By default all that are not ids, dates or constant.
        drop: Columns to leave out.
        categorical: Columns that hold categories although they look like numbers.
        groups: Columns that give each row's group, for hierarchical models.
        id: Columns that identify a row, copied in front of predictions. By default those that look like ids.
        positive: The class that becomes 1. By default yes, true, the larger number or the later word.
        where: Keep only rows with these values, as in `{player: Stephen Curry}`. A list allows several.
        test_fraction: The share of rows held out at random.
        test_path: A second table of held-out rows.
        train_rows: Train on this many first rows and hold out the rest.
        split_seed: The seed that picks the rows of `test_fraction`.
        missing: What to do with missing cells: refuse them, drop their rows, or impute the training mean.
            For a semi-supervised model, unlabelled keeps the rows that lack only the target.
        missing_values: The words or numbers that mark a missing cell, in place of NA, NaN, null and so on.
        standardise: Give each feature mean 0 and sd 1 over the training rows.
        standardise_target: Do the same to a numeric target.
        binarise: Instead of standardising, make features 1 above this threshold and 0 otherwise.
        divide_by: Instead of standardising, divide features by this, as 255 for grey levels.
        keep_constant: Keep features that never vary, as the corners of images.
        encoding: The encoding of a text file, if not UTF-8, UTF-16 or Windows-1252.
        delimiter: The character between cells. Detected by default.
        decimal: The decimal mark, '.' or ','. Needed only if the file does not show it.
        header: The row of column names, counting from 1; 0 if there is none. Detected by default.
        sheet: The sheet of a workbook, by name or counting from 1.
        layout: Another way to turn the table into tensors, such as a price series.
        row_shape: The shape of a row's features, as [1, 28, 28] for images; auto keeps that of an array.
        test_where: Hold out the rows with these values, as in `{split: test}`, whatever `where` says of them.
    """

    path: Any = None
    target: str | int | None = None
    features: list[str | int] | str | None = None
    drop: list[str | int] | str | None = None
    categorical: list[str | int] | str | None = None
    groups: list[str | int] | str | None = None
    id: list[str | int] | str | None = None
    positive: str | int | bool | None = None
    where: dict[str, Any] | None = None
    test_fraction: float = 0.0
    test_path: Any = None
    train_rows: int | None = None
    split_seed: int = 0
    missing: Literal["refuse", "drop", "impute", "unlabelled"] = "refuse"
    missing_values: list[str | float] | str | None = None
    standardise: bool = True
    standardise_target: bool = False
    binarise: float | None = None
    divide_by: float | None = None
    keep_constant: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    layout: Layout | None = None
    row_shape: list[int] | Literal["auto"] | None = None
    test_where: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        codes: Any = self.missing_values
        if isinstance(codes, Set | np.ndarray):  # a list is what a checkpoint can keep for `predict`
            self.missing_values = sorted(codes, key=str)

    def load(self) -> Dataset:
        """Read, split and preprocess the table. Without a path, the data set is empty."""
        if self.path is None:
            if self.target is not None or self.test_path is not None or self.layout is not None:
                raise InclusiveVIError("No table was given. Set data.path to your file.")
            return Dataset()
        from inclusive_vi.data.reading import frames

        self.check()
        if (dataset := self._mapped()) is not None:
            return dataset
        reading = self._reading()
        frame, notes = frames.read_table(self.path, reading)
        layout = self.new_layout(frame.attrs.get("target"))
        if self._splits_at_random and not layout.exchangeable and layout.by is None:
            raise InclusiveVIError(
                f"The rows of a {type(layout).__name__} table cannot be held out at random. "
                "Set data.test_fraction to 0; data.train_rows holds out the last rows."
            )
        train, test = self._split(frame, layout.by, notes)
        if self.test_path is not None:
            test, more = frames.read_table(self.test_path, reading)
            notes += more
            test = (
                test[rows_where(test, self.test_where, True)]
                if self.test_where
                else self._matching(test, notes)
            )
        notes += layout.fit(train)
        train = _admitted(layout, train, "training", notes)
        train_rows = Rows(layout.transform(train))
        test_rows = (
            None if test is None else Rows(layout.transform(_admitted(layout, test, "held-out", notes)))
        )
        kept = max(_FEWEST_EXAMPLES, _EXAMPLE_CELLS // train.shape[1])
        examples = train.iloc[np.random.RandomState(0).permutation(len(train))[:kept]]
        return Dataset(
            train_rows, test_rows if test_rows and test_rows.count else None, layout, notes, examples
        )

    def _reading(self) -> Table:
        """With the columns that the layout names, which show a reader the header, and which digits are text."""
        if isinstance(self.layout, Design):
            inputs, groups = self.layout.named_columns()
            labels = [*as_names(self.categorical), *self.layout.label_columns()]
            return dataclasses.replace(self, features=[*inputs], groups=[*groups], categorical=[*labels])
        by = None if self.layout is None else resolve(self.layout, Layout).by
        return dataclasses.replace(self, groups=[*as_names(self.groups), *as_names(by)])

    def _split(
        self, frame: DataFrame, by: str | None, notes: list[str]
    ) -> tuple[DataFrame, DataFrame | None]:
        """The training and held-out rows of this table. With `by`, a count or a share is of whole units."""
        test = None
        if self.test_where and self.test_path is None:
            chosen = rows_where(frame, self.test_where, must_match=True)
            if chosen.all():
                raise InclusiveVIError("data.test_where holds out every row, and leaves none to train on.")
            frame, test = frame[~chosen], frame[chosen]
        train = self._matching(frame, notes)
        units = np.arange(len(train)) if by is None else unit_codes(train, by)[0]
        held_out = self.held_out(int(units.max()) + 1, notes)
        if not len(held_out):
            return train, test
        in_test = np.isin(units, held_out)
        return train[~in_test], train[in_test] if test is None else test

    def _mapped(self) -> Dataset | None:
        """None if the table is small, or its options need it in memory."""
        file = memory_mapped.array_file(self.path)
        if file is None or file.rows * file.columns < memory_mapped.MAP_FROM_CELLS:
            return None
        layout, by_row = self.new_layout(), self.where or self.test_where or self.missing_values is not None
        if (
            type(layout) is not Tabular
            or by_row
            or layout.missing != "refuse"
            or layout.groups
            or layout.categorical
        ):
            limits.check_cells(
                file.rows, file.columns, f"{self.path}, which these data options need in memory,"
            )
            return None
        notes: list[str] = []
        return memory_mapped.map_table(
            file, self.path, layout, self.held_out(file.rows, notes), self.test_path, notes
        )

    def check(self) -> None:
        if isinstance(self.test_fraction, str | None) or not 0 <= self.test_fraction < 1:
            raise InclusiveVIError(
                f"data.test_fraction must be at least 0 and below 1, not {self.test_fraction}."
            )
        for name, where in (("where", self.where), ("test_where", self.test_where)):
            if where and not isinstance(where, Mapping):
                raise InclusiveVIError(
                    f"data.{name} maps columns to the values to keep, as in {{site: Bern}}, not {where!r}."
                )
        require_at_least(1, train_rows=self.train_rows)
        require_at_least(0, split_seed=self.split_seed, header=self.header)
        if self.decimal is not None:
            require_choice("data.decimal", self.decimal, (".", ","))

    @property
    def _splits_at_random(self) -> bool:
        return (
            self.test_fraction > 0
            and self.train_rows is None
            and self.test_path is None
            and not self.test_where
        )

    def held_out(self, rows: int, notes: list[str]) -> np.ndarray | range:
        """The positions of the rows that do not train, in order."""
        if self.test_fraction and not self._splits_at_random:
            notes.append(
                "data.test_fraction is not used, as data.train_rows, test_path or test_where is set."
            )
        if self.train_rows is not None:
            if self.train_rows > rows:
                notes.append(
                    f"data.train_rows is {self.train_rows:,}, but there are only {rows:,}: all of them train."
                )
            return range(min(self.train_rows, rows), rows)
        if not self._splits_at_random:
            return range(rows, rows)
        count = max(1, round(self.test_fraction * rows))
        if count >= rows:
            raise InclusiveVIError(
                f"data.test_fraction {self.test_fraction} leaves none of {counted(rows, 'row')} to train on."
            )
        # RandomState, whose stream NumPy never changes: a resumed run needs the same split.
        return np.sort(np.random.RandomState(self.split_seed % 2**32).permutation(rows)[:count])

    def new_layout(self, default_target: str | None = None) -> Layout:
        """An unfitted layout with this table's options. One that it has no use for is refused."""
        defaults = {field.name: field.default for field in dataclasses.fields(Table)}
        options = {
            name: value
            for name in inspect.signature(Tabular.__init__).parameters
            if name in defaults and repr(value := getattr(self, name)) != repr(defaults[name])
        }
        if isinstance(self.row_shape, str) and self.row_shape == "auto":
            options["row_shape"] = self._shape_in_array()
        layout = Tabular() if self.layout is None else resolve(self.layout, Layout)
        signature = inspect.signature(type(layout).__init__)
        if unused := [f"data.{name}" for name in options if name not in signature.parameters]:
            raise InclusiveVIError(
                f"The layout {type(layout).__name__} has no use for {listed(unused)}. Remove it."
            )
        args, kwargs = layout._given
        given = dict(list(signature.bind(layout, *args, **kwargs).arguments.items())[1:])
        has_none = (
            isinstance(layout, Tabular) and not isinstance(layout, Design) and given.get("target") is None
        )
        if has_none and default_target not in (None, *as_names(self.drop), *as_names(self.features)):
            options.setdefault("target", default_target)
        return type(layout)(**{**given, **options}) if options else copy.deepcopy(layout)

    def _shape_in_array(self) -> list[int]:
        file = memory_mapped.array_file(self.path)
        shape = getattr(self.path if file is None else file.open(), "shape", ())
        if len(shape) < 3:
            raise InclusiveVIError(
                "data.row_shape auto is for an array or .npy file with three axes or more. For a table, give the "
                "shape, as in [1, 28, 28]."
            )
        return list(shape[1:])

    def _matching(self, frame: DataFrame, notes: list[str]) -> DataFrame:
        if not self.where:
            return frame
        kept = frame[rows_where(frame, self.where, must_match=True)]
        notes.append(
            f"data.where keeps {len(kept):,} of the {counted(len(frame), 'row')} of {source(frame)}."
        )
        return kept


def _admitted(layout: Layout, frame: DataFrame, part: str, notes: list[str]) -> DataFrame:
    frame, more = layout.admit(frame)
    notes += [f"{note.rstrip('.')} ({part} rows)." for note in more]
    return frame
