"""Telling whether data and parts are the ones that a stored fit was made with, and naming what differs."""

import copy
import dataclasses
import hashlib
import os
import re
from contextlib import suppress
from typing import Any

import torch

from inclusive_vi.component import describe, public_classes
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.reading.spelling import composed
from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError, ignoring_warnings
from inclusive_vi.modelling.enumeration import nearest_values
from inclusive_vi.modelling.model import LogDensity, Model
from inclusive_vi.modelling.rows import Rows, Schema, has_plain_mask
from inclusive_vi.objectives.approximation import Approximation

_ROWS_PER_CHUNK, _PROBE_ROWS = 2**13, 16
# The fields of a Table that choose and read its rows. The layout holds the others.
_READING = ("encoding", "delimiter", "decimal", "header", "sheet", "missing_values")
_SPLITTING = ("where", "test_where", "test_fraction", "train_rows", "split_seed")


@dataclasses.dataclass
class TracedDataset(Dataset):
    """With what a stored file keeps of it: how its table was read, and a digest of each training tensor."""

    table: dict[str, Any] = dataclasses.field(default_factory=dict)
    known_digests: dict[str, str] | None = None
    source: Table | None = None

    @property
    def digests(self) -> dict[str, str]:
        if self.known_digests is None:
            self.known_digests = _digests(self.train)
        return self.known_digests


def traced(data: Any, model: Model | None = None) -> TracedDataset:
    """Whatever a user passes as data."""
    if isinstance(data, TracedDataset):
        return data
    data = Table(data) if isinstance(data, str | os.PathLike) else data
    dataset = TracedDataset(**vars(as_dataset(data, model)))
    if isinstance(data, Table):
        dataset.source = data
        dataset.table = describe({name: getattr(data, name) for name in _READING + _SPLITTING})
        if data.test_path is not None:
            dataset.table["test_fraction"] = 0.0
    return dataset


def _digests(rows: Rows) -> dict[str, str]:
    digests: dict[str, Any] = {}
    if not rows.repeatable:
        return digests
    for batch in rows.stand_in().chunks(_ROWS_PER_CHUNK):
        for name, tensor in batch.items():
            # Single precision hides the last bits, in which two machines' preprocessing may differ.
            values = (tensor.to("cpu", torch.float32) + 0.0).contiguous()
            digests.setdefault(name, hashlib.blake2b(digest_size=16)).update(values.numpy().tobytes())
    return {name: digest.hexdigest() for name, digest in digests.items()}


def as_in_training(data: Any, record: dict[str, Any], layout: Layout | None, model: Model) -> TracedDataset:
    """The training rows, from what the fit was given or from the training part of its table."""
    columns = isinstance(data, dict) and isinstance(layout, Design)
    if layout is None or (isinstance(data, Dataset | Rows | dict | tuple) and not columns):
        candidates = [data]
    else:
        table = data if isinstance(data, Table) else Table(data)
        own = {field.name: getattr(table, field.name) for field in dataclasses.fields(Table)}
        stored = {name: value for name, value in record["table"].items() if own[name] == getattr(Table, name)}
        unsplit = {name: value for name, value in stored.items() if name in _READING}
        own["layout"] = layout
        candidates = [_Preprocessed(**own | options) for options in (stored, unsplit)]
    problems = []
    for candidate in candidates:
        try:
            dataset = _with_stored_mask(traced(candidate, model if model.sequential else None), record)
        except InclusiveVIError as error:
            problems.append(str(error).rstrip("."))
            continue
        if (difference := data_difference(record, dataset)) is None:
            return dataset
        problems.append(difference)
    raise InclusiveVIError(
        f"This is not the data that was fitted: {problems[0]}. For new rows, use posterior.predict."
    )


class _Preprocessed(Table):
    """A table whose layout is fitted already."""

    def new_layout(self, default_target: str | None = None) -> Layout:
        layout: Any = copy.deepcopy(self.layout)
        layout.fit = lambda frame: []
        return layout


def as_resumed(
    data: Any, fresh: TracedDataset | None, record: dict[str, Any], model: Model
) -> TracedDataset | None:
    """The data as the stored run read it, since an earlier release may have spelled or ordered labels otherwise.

    `fresh` is what a new run reads, if it can. It stands where it is the same, and where the data is other data.
    """
    fresh = fresh and _with_stored_mask(fresh, record)
    if record["layout"] is None or (fresh and fresh.layout is None):
        return fresh
    if fresh and fresh.schema.labels == record["schema"]["labels"] and not data_difference(record, fresh):
        return fresh
    data = data.source if isinstance(data, TracedDataset) else data
    if isinstance(data, Dataset | tuple | None):
        return fresh
    table = data if isinstance(data, Table) else Table(data)
    own = {field.name: getattr(table, field.name) for field in dataclasses.fields(Table)}
    with suppress(InclusiveVIError), ignoring_warnings():
        dataset: Any = traced(_Resumed(**own, stored=record["layout"]), model)
        del dataset.layout.fit
        dataset.source = table
        added = fresh and fresh.layout and set(fresh.layout.inputs) - set(dataset.layout.inputs)
        if not added and not data_difference(record, dataset):
            return _with_stored_mask(dataset, record)
    return fresh


@dataclasses.dataclass
class _Resumed(Table):
    """A table whose layout has the stored state, if its options are still those of the stored one."""

    stored: dict[str, Any] = dataclasses.field(default_factory=dict)

    def new_layout(self, default_target: str | None = None) -> Layout:
        layout: Any = super().new_layout(default_target)
        if difference := part_difference("layout", self.stored["description"], describe(layout)):
            raise InclusiveVIError(difference)
        layout.load_state_dict(self.stored["state"])
        layout.fit = lambda frame: []
        return layout


def _with_stored_mask(dataset: TracedDataset, record: dict[str, Any]) -> TracedDataset:
    if not has_plain_mask(Schema(**record["schema"])) or has_plain_mask(dataset.schema):
        return dataset
    train, test = dataset.train.with_plain_mask(), dataset.test and dataset.test.with_plain_mask()
    return dataclasses.replace(dataset, train=train, test=test, known_digests=None)


def data_difference(record: dict[str, Any], dataset: TracedDataset) -> str | None:
    then, now = Schema(**record["schema"]), dataset.schema
    if then.rows != now.rows:
        return f"there were {then.rows:,} training rows, and now there are {now.rows:,}"
    for name in then.labels.keys() & now.labels.keys():
        had, has = (dict.fromkeys(map(_as_spelled_now, schema.labels[name])) for schema in (then, now))
        if gone := [label for label in had if label not in has]:
            return f"'{name}' had '{gone[0]}', which it now lacks"
        if new := [label for label in has if label not in had]:
            return f"'{name}' now has '{new[0]}', which it did not have"
    if then.shapes != now.shapes:
        return f"a row had the shapes {then.shapes}, and now has {now.shapes}"
    for name, digest in record["digests"].items():
        if dataset.digests.get(name) != digest:
            meaning = {"x": " (the features)", "y": " (the target)"}.get(name, "")
            return f"'{name}'{meaning} has other values, or the rows are split or ordered differently"
    return None


def _as_spelled_now(label: str) -> str:
    """Earlier releases kept a date's midnight and a whole number's .0. A loaded Dataset cannot be read anew."""
    return re.sub(r"(?<=\d)( 00:00:00|\.0)(?=:|$)", "", composed(label))


def part_difference(name: str, then: Any, now: Any) -> str | None:
    """Between two results of `describe`. An argument that a later release added is not a difference."""
    if isinstance(then, dict) and isinstance(now, dict):
        if "class_path" not in then or "class_path" not in now:
            found = (part_difference(f"{name}.{key}", then[key], now.get(key)) for key in then)
            return next(filter(None, found), None)
        if _shown(then) == _shown(now):  # by name alone: a script's class may move to a module
            return part_difference(name, then["init_args"], now["init_args"])
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        found = (part_difference(f"{name}[{index}]", then[index], now[index]) for index in range(len(then)))
        return next(filter(None, found), None)
    elif isinstance(then, torch.Tensor) or isinstance(now, torch.Tensor):
        same = type(then) is type(now) and then.shape == now.shape
        same = same and torch.allclose(then.double(), now.double(), equal_nan=True)
        return None if same else f"{name} has other values"
    elif isinstance(then, str) and isinstance(now, str):
        if composed(then) == composed(now):
            return None
    elif then == now or (then != then and now != now):
        return None
    return f"{name} was {_shown(then)}, and is now {_shown(now)}"


def _shown(description: Any) -> str:
    if isinstance(description, dict) and "class_path" in description:
        return description["class_path"].rpartition(".")[2]
    return "not set" if description is None else repr(description)


@torch.no_grad()
def probe(approximation: Approximation, rows: Rows) -> dict[str, torch.Tensor]:
    """A user's model of shared latents at two fixed points, which shows a change in its code."""
    target, model = approximation.target, approximation.target.model
    ours = type(model) in public_classes("models").values()  # a later release may round otherwise
    if ours or (isinstance(model, LogDensity) and model.function is None):
        return {}
    angles = torch.arange(
        1, 2 * target.space.size + 1, dtype=approximation.dtype, device=approximation.device
    )
    points = nearest_values(target.space, 0.5 * angles.sin().view(2, -1))
    try:
        values = {"log prior": target.log_prior(points)}
        if target.has_likelihood and rows.count:
            values["log likelihood"] = target.log_likelihood(points, rows.take(slice(0, _PROBE_ROWS))).sum(-1)
    except (ValueError, RuntimeError):  # a model need only work where its posterior is
        return {}
    return {name: value.cpu() for name, value in values.items()}


def code_difference(record: dict[str, Any], approximation: Approximation, rows: Rows) -> str | None:
    """Call it once the stored parameters are loaded."""
    for name, value in (probe(approximation, rows) if record["probe"] else {}).items():
        then = record["probe"].get(name)
        if then is None:
            continue
        # Version 1 knew no walls, and gave a finite density beyond them.
        if not torch.allclose(
            then, torch.where(value.isneginf(), then, value), rtol=1e-4, atol=1e-6, equal_nan=True
        ):
            what = "log density" if record["model"] is None else name
            return f"the model's {what} gives other values than it did, so its code or constants have changed"
    return None
