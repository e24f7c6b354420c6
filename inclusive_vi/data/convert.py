"""Whatever a user passes as data, as a data set to fit or as batches to predict."""

from __future__ import annotations

import copy
import dataclasses
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.preprocessing import column_roles
from inclusive_vi.data.preprocessing.categories import rows_where
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.grouping import group_rows
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.tabular import Tabular, describe_imputed
from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import (
    as_names,
    count_missing,
    counted,
    find_columns,
    listed,
    match_column,
    number_matrix,
    numbers,
    source,
)
from inclusive_vi.data.sequences import as_series, read_sequences
from inclusive_vi.data.simulations import Simulations
from inclusive_vi.data.sparse import as_rows, is_sparse
from inclusive_vi.data.table import Table
from inclusive_vi.data.torch_rows import is_torch_data, torch_rows
from inclusive_vi.errors import InclusiveVIError, require_at_least, warn
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.padding import MASK, mask_for
from inclusive_vi.modelling.rows import Batch, Rows, Schema, has_plain_mask
from inclusive_vi.models.regression.formula.model import Formula

if TYPE_CHECKING:
    from pandas import DataFrame


def _is_frame(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _is_table(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or _is_frame(data)


def _is_pair(data: Any) -> bool:
    return isinstance(data, tuple) and len(data) == 2


def _tensor(name: str, values: Any) -> Any:
    if is_sparse(values):
        return values
    if isinstance(values, Tensor):
        return values.detach()
    try:
        array = np.asarray(
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
        )
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"it holds {'text' if array.dtype.kind in 'US' else array.dtype}")
    except (TypeError, ValueError) as error:
        raise InclusiveVIError(
            f"'{name}' in the data is not a rectangular array of numbers ({error}). "
            "For text and categories, pass Table(frame, target=...)."
        ) from None
    dtype = np.int64 if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def _rows(data: Any) -> Rows:
    """A mapping as given; a pair or a bare array as floating-point "x" and "y"."""
    if isinstance(data, Mapping):
        tensors = {str(name): _tensor(str(name), values) for name, values in data.items()}
        mask = tensors.get(MASK)
        if isinstance(mask, Tensor) and mask.ndim == 2 and mask_for(tensors, MASK) is None:
            warn(
                f"'mask' holds {mask.dtype}, so it is plain data. To mark a group's real places, make it boolean."
            )
        return as_rows(tensors)
    if not (isinstance(data, list | tuple) or hasattr(data, "__array__") or is_sparse(data)):
        raise InclusiveVIError(
            f"Cannot use a {type(data).__name__} as data. Pass a path, a Table, a DataFrame, "
            "a dict of arrays, an (x, y) pair, a 2-d array or a torch Dataset."
        )
    named = zip("xy", data if _is_pair(data) else (data,), strict=False)
    tensors = {name: _tensor(name, values) for name, values in named}
    if _is_pair(data) and tensors["x"].ndim == 1:
        tensors["x"] = tensors["x"][:, None]
    if tensors["x"].ndim < 2:
        raise InclusiveVIError(
            f"A bare array needs the shape (rows, features), not {tuple(tensors['x'].shape)}. "
            "Reshape it, or name it in a dict such as {'y': values}."
        )
    if "y" in tensors and tensors["y"].shape[1:] == (1,):
        tensors["y"] = tensors["y"][:, 0]  # a column would broadcast against predictions
    as_given = {name for name, tensor in tensors.items() if is_sparse(tensor) or tensor.is_floating_point()}
    return as_rows(
        {name: tensor if name in as_given else tensor.double() for name, tensor in tensors.items()}, True
    )


def _joined(pair: tuple[DataFrame, Any]) -> Table:
    """A frame of features and its target, matched by position."""
    frame, target = pair
    values = np.asarray(target)
    if values.shape not in ((len(frame),), (len(frame), 1)):
        raise InclusiveVIError(f"x has {counted(len(frame), 'row')}, but y has the shape {values.shape}.")
    name = getattr(target, "name", None)
    name = name if isinstance(name, str) else "y"
    if name in frame.columns:
        raise InclusiveVIError(f"x has a column '{name}', the name of the target. Remove or rename it.")
    return Table(frame.assign(**{name: getattr(target, "array", values.reshape(-1))}), target=name)


def _with_design(data: Any, model: Formula) -> Any:
    """A formula says itself what each column is for."""
    table = Table(data) if _is_table(data) or isinstance(data, Mapping) else data
    if not isinstance(table, Table) or table.path is None:
        return data
    options = ("target", "features", "drop", "groups")
    given = [f"data.{name}" for name in options if getattr(table, name) is not None]
    if given := given + ["data.layout"] * (not isinstance(table.layout, Design | None)):
        raise InclusiveVIError(f"The formula names the columns to use, so leave out {listed(given)}.")
    classes = None if model.classes is None else [spelling.spell(name) for name in model.classes]
    design = Design(model.formula, model.likelihood, classes, parameters=model.parameter_terms)
    return dataclasses.replace(table, layout=design)


def as_dataset(data: Any, model: Model | None = None) -> Dataset:
    """Arrays are used as given. Tables, DataFrames and paths are preprocessed by a layout."""
    if isinstance(model, Formula):
        data = _with_design(data, model)
    if data is None:
        return Dataset()
    if isinstance(data, Dataset):
        return data
    if isinstance(data, Rows):
        return Dataset(data)
    if model is not None and model.sequential:
        if not (isinstance(data, Table | Simulations) or _is_table(data)):
            return Dataset(Rows(read_sequences(data, _tensor)))
        dataset = as_dataset(data)
        if dataset.layout and dataset.layout.by:  # as Groups gives them
            dataset.train = Rows(as_series(dataset.train.tensors))
            dataset.test = dataset.test and Rows(as_series(dataset.test.tensors))
        return dataset
    if isinstance(data, Table | Simulations):
        return data.load()
    if _is_table(data):
        return Table(data).load()
    if _is_pair(data) and _is_frame(data[0]):
        return _joined(data).load()
    return Dataset(torch_rows(data) if is_torch_data(data) and not is_sparse(data) else _rows(data))


def new_batches(
    data: Any,
    layout: Layout | None,
    chunk_rows: int,
    options: Table | None = None,
    schema: Schema | None = None,
) -> Iterator[tuple[DataFrame, Batch]]:
    """New rows in their order, a chunk at a time: the columns that identify them, and their tensors.

    "y" is there if the rows have the target, with NaN in its empty cells.

    Args:
        data: A path, a Table, a DataFrame, a mapping or an array, in the units of the training table. Or
            a torch Dataset, whose items are as the model sees them.
        layout: The fitted layout, or None if the fit took tensors.
        chunk_rows: The most rows in a chunk. A layout whose rows are not exchangeable gets them all at once.
        options: How to read the file, and `id`, `where` and `missing`. Its other fields are not used.
        schema: The fit's. If that was to simulations, a table's columns fill their tensors.
    """
    import pandas as pd

    from inclusive_vi.data.reading import frames

    require_at_least(1, chunk_rows=chunk_rows)
    if isinstance(data, Table):
        data, options = data.path, data
    if data is None:
        raise InclusiveVIError("No new rows were given. Set data.path to their file.")
    preprocessed = isinstance(data, Rows | torch.utils.data.Dataset | torch.utils.data.DataLoader)
    if preprocessed or (layout is None and not _is_table(data)):
        rows = as_dataset(data).train
        rows = rows.with_plain_mask() if schema and has_plain_mask(schema) else rows
        if not rows.count:
            raise InclusiveVIError("The new data has no rows.")
        for batch in rows.chunks(chunk_rows):
            yield pd.DataFrame(index=range(Rows(batch).count)), batch
        return

    layout, options = _as_fitted(layout, options)
    data, target = _split_target(data)
    by = None if layout is None else layout.by
    options.groups = by
    whole = layout is not None and not layout.exchangeable
    seen = skipped = 0
    has_target = None
    imputed: Counter[str] = Counter()
    for frame in frames.read_chunks(data, options, None if whole else chunk_rows):
        frame = _name_by_position(frame, layout, first_chunk=not seen)
        if target is not None and isinstance(layout, Tabular) and layout.target_column is not None:
            frame = frame.assign(**{layout.target_column: target[seen : seen + len(frame)]})
        seen += len(frame)
        if options.where:
            keep = rows_where(frame, options.where, must_match=False)
            frame, skipped = frame[keep], skipped + int((~keep).sum())
        if not len(frame):
            continue
        if by is not None:
            names = find_columns(frame, dict.fromkeys([by, *as_names(options.id)]))
            ids = frame[names].iloc[group_rows(frame, by).index[:, 0]]
        elif options.id is not None:
            ids = frame[find_columns(frame, as_names(options.id), "id column")]
        else:
            ids = frame[column_roles.named_ids(frame)] if layout is None else layout.identify(frame)
        if schema and schema.simulations:
            batch = _as_simulated(frame, list(ids.columns), schema)
        else:
            batch = _as_given(frame, list(ids.columns)) if layout is None else layout.transform(frame)
        if isinstance(layout, Tabular) and layout.missing == "impute":
            imputed.update(count_missing(frame, find_columns(frame, layout.inputs)))
        if has_target is None:
            has_target = "y" in batch and not batch["y"].isnan().all()
        if not has_target:
            batch.pop("y", None)
        if by is None:
            yield _tidy_ids(ids), batch
        else:
            for number, units in enumerate(Rows(batch).chunks(chunk_rows)):
                yield _tidy_ids(ids.iloc[number * chunk_rows : (number + 1) * chunk_rows]), units
    if skipped == seen:
        raise InclusiveVIError("No new row meets the conditions of data.where. Loosen them.")
    if imputed:
        warn(describe_imputed(imputed))
    if skipped:
        warn(f"data.where left out {skipped:,} of {counted(seen, 'new row')}.")


def new_frame(data: Any, layout: Layout | None, options: Table) -> DataFrame:
    """The rows of `new_batches`, all at once and before their preprocessing."""
    from inclusive_vi.data.reading import frames

    (frame,) = frames.read_chunks(
        data.path if isinstance(data, Table) else data, _as_fitted(layout, options)[1], None
    )
    return frame[rows_where(frame, options.where, must_match=True)] if options.where else frame


def _as_fitted(layout: Layout | None, options: Table | None) -> tuple[Layout | None, Table]:
    """Options that read new rows' columns as the fit read them, and the layout with their choice for missing cells."""
    options = dataclasses.replace(options or Table(), test_fraction=0.0)
    options.check()
    if isinstance(layout, Tabular):
        options.target, options.features = None, list(layout.inputs)
        options.categorical = [*layout.levels, *layout.group_columns.values(), *layout.id_columns]
        options.categorical += layout.label_columns() if isinstance(layout, Design) else []
        options.categorical += as_names(layout.target_column) * (len(layout.labels.get("y", ())) > 2)
        if options.missing == "impute":
            layout = copy.copy(layout)
            layout.missing = "impute"
    return layout, options


def _split_target(data: Any) -> tuple[Any, np.ndarray | None]:
    """The features and target of a pair, or of a mapping that holds a matrix "x"."""
    if isinstance(data, Mapping) and "x" in data and np.ndim(data["x"]) >= 2:
        if others := [name for name in data if name not in ("x", "y")]:
            raise InclusiveVIError(
                f"The fit read a table, so give {listed(others)} and the features as a DataFrame."
            )
        data = (data["x"], data["y"]) if "y" in data else data["x"]
    if not _is_pair(data):
        return data, None
    if len(data[0]) != len(data[1]):
        raise InclusiveVIError(f"x has {counted(len(data[0]), 'row')}, but y has {len(data[1]):,}.")
    return data[0], np.asarray(data[1]).reshape(len(data[1]))


def _name_by_position(frame: DataFrame, layout: Layout | None, first_chunk: bool) -> DataFrame:
    """Give an array's columns the names of the training table's, with or without its target."""
    if layout is None or not layout.inputs or list(frame.columns) != [str(i) for i in range(frame.shape[1])]:
        return frame
    if fitting := [names for names in layout.column_orders() if len(names) == frame.shape[1]]:
        if first_chunk and any(names != fitting[0] for names in fitting):
            warn(
                f"The columns of {source(frame)} have no names, and were taken in the order of data.features "
                f"({listed(fitting[0])}), which is not the training table's. Check that they are in that order."
            )
        return frame.set_axis(fitting[0], axis=1)
    raise InclusiveVIError(
        f"The {counted(frame.shape[1], 'column')} of {source(frame)} have no names, and the fit used "
        f"{len(layout.inputs):,}: {listed(layout.inputs)}. Give exactly those, or name the columns."
    )


def _as_given(frame: DataFrame, ids: list[str]) -> Batch:
    """With no layout to go by, a column `y` is the target and the others are features in their order."""
    target = match_column(frame, "y")
    names = [
        name for name in frame.columns if name not in (target, *ids) and not column_roles.is_saved_index(name)
    ]
    batch = {"x": torch.from_numpy(number_matrix(frame, names))} if names else {}
    if target is not None:
        batch["y"] = torch.tensor(numbers(frame, target, allow_missing=True))
    return batch


def _as_simulated(frame: DataFrame, ids: list[str], schema: Schema) -> Batch:
    """A tensor with one value in a row takes the column of its name. The other columns fill the rest, in order."""
    shapes = schema.shapes
    named = {name: [column] for name in shapes if not shapes[name] and (column := match_column(frame, name))}
    used = [*ids, *(columns[0] for columns in named.values())]
    rest = [name for name in frame.columns if name not in used and not column_roles.is_saved_index(name)]
    widths = {name: math.prod(shape) for name, shape in shapes.items() if name not in named}
    if widths and len(rest) != sum(widths.values()):
        raise InclusiveVIError(
            f"A simulated row had {counted(sum(widths.values()), 'value')} in {listed([*widths])}, but {source(frame)} "
            f"has {counted(len(rest), 'column')} for them: {listed(rest)}. Name any that identify a row as data.id."
        )
    for name, width in widths.items():
        named[name], rest = rest[:width], rest[width:]
    batch = {
        name: torch.from_numpy(number_matrix(frame, named[name])).reshape(-1, *shapes[name])
        for name in shapes
    }
    for name, dtype in schema.dtypes.items():
        if name in batch and not (batch[name] % 1).any():
            batch[name] = batch[name].to(getattr(torch, dtype))
    return batch


def _tidy_ids(ids: DataFrame) -> DataFrame:
    """An empty cell makes a reader turn the id 7 into 7.0."""
    ids = ids.reset_index(drop=True)
    floats = {name: ids[name].dropna().abs() for name in ids if ids[name].dtype.kind == "f"}
    whole = [name for name, values in floats.items() if ((values % 1 == 0) & (values < 2**53)).all()]
    return ids.astype(dict.fromkeys(whole, "Int64")) if whole else ids
