"""Sequences in their usual forms, as the padded "y", "length" and "inputs" of a state-space model."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from inclusive_vi.data.torch_rows import INDEX, is_torch_data, named, torch_rows
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.modelling.rows import Batch

_IN_TIME = ("y", "inputs")
AsTensor = Callable[[str, Any], Tensor]


def read_sequences(data: Any, as_tensor: AsTensor) -> Batch:
    """From a dict, an array, a list of sequences or of dicts, a Dataset or a DataLoader. All are read at once."""
    if isinstance(data, DataLoader):
        return _joined([as_series(batch) for batch in torch_rows(data).chunks(1)])
    if isinstance(data, Mapping) and any(isinstance(data.get(name), list | tuple) for name in _IN_TIME):
        if len(counts := {len(values) for values in data.values()}) > 1:
            raise InclusiveVIError(
                f"Each list in the data needs an entry for each series, but they have {sorted(counts)}."
            )
        data = [dict(zip(data, item, strict=True)) for item in zip(*data.values(), strict=True)]
    if isinstance(data, list) or is_torch_data(data):
        items = (data[index] for index in range(len(data)))
        parts = (named(item) if isinstance(item, Mapping | tuple) else {"y": item} for item in items)
        named_tensors = (
            {name: as_tensor(name, value)[None] for name, value in part.items() if not isinstance(value, str)}
            for part in parts
        )
        return _joined(list(map(as_series, named_tensors)))
    return as_series({str(name): as_tensor(name, values) for name, values in named(data).items()})


def as_series(batch: Batch, steps: int | None = None) -> Batch:
    """With a "mask" as a "length", and "x" as "inputs" or, alone, as "y". It is padded to `steps`, if given."""
    batch = dict(batch)
    if "x" in batch and "y" not in batch:
        batch["y"] = batch.pop("x")
    elif "x" in batch and "inputs" not in batch and batch["y"].ndim > 1:
        batch["inputs"] = batch.pop("x")
    if MASK in batch and "length" not in batch and batch[MASK].ndim == 2:
        mask = batch.pop(MASK).bool()
        if (gaps := mask[:, 1:] & ~mask[:, :-1]).any():
            series, step = gaps.nonzero()[0].tolist()
            raise InclusiveVIError(
                f"The mask of series {series} has a gap at step {step}. A mask marks the padding at the end; for a "
                "missing step, put NaN in 'y'."
            )
        batch["length"] = mask.sum(1)
    if steps is None or "y" not in batch or batch["y"].ndim < 2 or (own := batch["y"].shape[1]) >= steps:
        return batch
    length = batch.setdefault("length", torch.full((len(batch["y"]),), own, device=batch["y"].device))
    if (length > own).any():
        raise InclusiveVIError(
            f"A series has the length {int(length.max())}, but its 'y' has only {own} steps."
        )
    for name in batch.keys() & _IN_TIME:
        tensor = batch[name]
        batch[name] = torch.cat([tensor, tensor.new_zeros((len(tensor), steps - own, *tensor.shape[2:]))], 1)
    return batch


def _joined(parts: list[Batch]) -> Batch:
    """Batches of one series each."""
    if not parts:
        raise InclusiveVIError("The data holds no series.")
    for number, part in enumerate(parts):
        part.pop(INDEX, None)
        if "y" not in part or part["y"].ndim < 2:
            raise InclusiveVIError(
                f"Series {number} is not a sequence. Give a list of arrays, each (steps, ...), or of dicts with 'y' "
                "and any 'inputs'. For one series, pass [values]."
            )
        steps = part["y"].shape[1]
        if "inputs" in part and part["inputs"].shape[1:2] != (steps,):
            raise InclusiveVIError(
                f"Series {number} has {steps} steps, but inputs of shape {tuple(part['inputs'].shape[1:])}. Give "
                "each step its inputs."
            )
        if not steps:
            raise InclusiveVIError(f"Series {number} is empty: it has no step 0. Leave it out.")
        if _form(part) != _form(parts[0]):
            raise InclusiveVIError(
                f"A step of series {number} has {_form(part)}, but one of series 0 {_form(parts[0])}."
            )
    lengths = [part["y"].shape[1] for part in parts]
    if len(set(lengths)) > 1 or any("length" in part for part in parts):
        parts = [{"length": torch.tensor([own])} | part for part, own in zip(parts, lengths, strict=True)]
    parts = [as_series(part, max(lengths)) for part in parts]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _form(part: Batch) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape[2:]) for name, tensor in part.items() if name != "length"}
