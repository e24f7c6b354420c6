"""A torch Dataset as rows that are read when they are needed, and its batches as named tensors."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from inclusive_vi.data.sparse import as_rows
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.padding import fill_padding
from inclusive_vi.modelling.rows import Batch, Rows, Schema, has_plain_mask
from inclusive_vi.randomness import Noise, seeded

#: Where a batch holds each row's index in the training set.
INDEX = "row"
_MOST_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**20, 16, 1024  # of what is read at once
_REREAD_ROWS = 16


def named(item: Any) -> dict[str, Any]:
    """A dict as it is, one tensor as "x", and a pair as "x" and "y"."""
    if isinstance(item, Mapping):
        return dict(item)
    parts = item if isinstance(item, list | tuple) else [item]
    if hasattr(item, "_fields"):
        return dict(zip(item._fields, parts, strict=True))
    if len(parts) > 2:
        raise InclusiveVIError(
            f"An item of the Dataset has {len(parts)} parts, and only two have names: 'x' and 'y'. "
            "Return a dict, with the names that the model uses."
        )
    return dict(zip("xy", parts, strict=False))


def as_batch(collated: Any, schema: Schema) -> Batch:
    """What a DataLoader gave, as the fit with this schema reads it."""
    batch = _tensors(collated)
    return batch if has_plain_mask(schema) else fill_padding(batch)


def _tensors(collated: Any) -> Batch:
    """Less what is not a tensor, such as the names of files."""
    batch = {
        str(name): value.to_dense() for name, value in named(collated).items() if isinstance(value, Tensor)
    }
    if not batch.keys() - {INDEX}:
        raise InclusiveVIError(
            "The batch holds no tensor. An item of the Dataset must be a tensor, a pair or a dict of tensors."
        )
    return batch


def read_items(dataset: Any, indices: list[int]) -> list[Any]:
    several = getattr(dataset, "__getitems__", None)
    return several(indices) if several else [dataset[index] for index in indices]


def is_torch_data(data: Any) -> bool:
    """A DataLoader takes anything with a length and items, such as a Hugging Face set, for a Dataset."""
    if isinstance(data, Dataset | DataLoader):
        return True
    if isinstance(data, Mapping | tuple | str | bytes) or hasattr(data, "__array__"):
        return False
    if isinstance(data, list):  # of numbers, it is an array
        return bool(data) and isinstance(data[0], Mapping)
    return hasattr(data, "__getitem__") and hasattr(data, "__len__")


def is_stream(data: Any) -> bool:
    return isinstance(data.dataset if isinstance(data, DataLoader) else data, IterableDataset)


def torch_rows(data: Any) -> Rows:
    """Of a map-style Dataset, or those that a DataLoader's sampler gives, put together by its `collate_fn`."""
    if is_stream(data):
        raise InclusiveVIError(
            "An IterableDataset has no rows to look up. Use a map-style Dataset, or train on it with "
            "ivi.VariationalModule."
        )
    if isinstance(data, DataLoader):
        if data.batch_sampler is None:
            raise InclusiveVIError("The DataLoader has batch_size=None. Pass a Dataset whose items are rows.")
        if (index := sampled_rows(sampler_of(data), len(data.dataset))) is None:  # type: ignore[arg-type]
            raise InclusiveVIError(
                f"The DataLoader's sampler, {type(sampler_of(data)).__name__}, gives other rows on each pass, so "
                "it does not say which rows are meant. Pass its Dataset, or a Subset of that."
            )
        whole = index == list(range(len(data.dataset)))  # type: ignore[arg-type]
        return DatasetRows(data.dataset if whole else Subset(data.dataset, index), data.collate_fn)
    if type(data) is TensorDataset:
        return as_rows(named(data.tensors))
    if type(data) is Subset and type(data.dataset) is TensorDataset:
        return Rows(as_rows(named(data.dataset.tensors))._gather(torch.as_tensor(data.indices)))
    return DatasetRows(data)


def sampler_of(loader: DataLoader) -> Any:
    """What chooses its rows: singly, or in batches if its batch sampler is not the stock one."""
    batches = loader.batch_sampler
    return batches.sampler if type(batches) is BatchSampler else batches


def sampled_rows(sampler: Any, length: int) -> list[int] | None:
    """The rows that a sampler stands for, sorted unless their order is fixed. None if it favours some at random."""
    if type(sampler) is RandomSampler:  # even with replacement, it treats all rows alike
        return list(range(len(sampler.data_source)))
    if type(sampler) is DistributedSampler:
        return list(range(length))
    most = None if isinstance(sampler, Sized) else length
    with seeded("sampler"):
        first, second = (
            [int(row) for item in islice(sampler, most) for row in (item if _is_batch(item) else [item])]
            for _ in range(2)
        )
    if first == second and not isinstance(sampler, SubsetRandomSampler):
        return first
    return sorted(first) if sorted(first) == sorted(second) else None


def _is_batch(item: Any) -> bool:
    return isinstance(item, Iterable) and getattr(item, "ndim", 1) > 0


def first_rows(stream: Any) -> Rows:
    """The start of an IterableDataset, or of a DataLoader over one."""
    batches: list[Batch] = []
    count = 0
    for collated in stream if isinstance(stream, DataLoader) else DataLoader(stream, _FEWEST_ROWS):
        batches.append(_tensors(collated))
        count += Rows(batches[-1]).count
        if count >= _rows_at_once(batches[0]):
            break
    if not batches:
        raise InclusiveVIError("The IterableDataset gave no rows.")
    return as_rows(
        {name: torch.cat([batch[name] for batch in batches]) for name in batches[0] if name != INDEX}
    )


def _rows_at_once(batch: Batch) -> int:
    numbers = sum(tensor[0].numel() for tensor in batch.values())
    return max(_FEWEST_ROWS, min(_MOST_ROWS, _MOST_NUMBERS // max(numbers, 1)))


class DatasetRows(Rows):
    """The items of a map-style Dataset, of which only a bounded number are in memory at a time."""

    def __init__(self, source: Any, collate: Callable[[list[Any]], Any] = default_collate) -> None:
        super().__init__()
        if not hasattr(source, "__len__") or not len(source):
            raise InclusiveVIError(f"{type(source).__name__} has no rows, or no __len__ to count them by.")
        self.source, self.collate, self.count = source, collate, len(source)
        self._at_once = _rows_at_once(self._read([0]))

    def _read(self, indices: list[int]) -> Batch:
        items = read_items(self.source, indices)
        try:
            collated = self.collate(items)
        except (TypeError, RuntimeError) as error:
            raise InclusiveVIError(
                f"The Dataset's items cannot be put into a batch: {str(error).splitlines()[0]}. Each must be "
                "a tensor, a pair or a dict of tensors, of the same shapes in every item."
            ) from None
        batch = {name: tensor for name, tensor in _tensors(collated).items() if name != INDEX}
        return batch if self.plain_mask else fill_padding(batch)

    def _gather(self, index: Tensor | slice) -> Batch:
        indices = list(range(self.count)[index]) if isinstance(index, slice) else index.tolist()
        if not indices:
            return {name: tensor[:0] for name, tensor in self._read([0]).items()}
        return self._read(indices)

    def chunks(self, size: int) -> Iterator[Batch]:
        return super().chunks(min(size, self._at_once))

    def stand_in(self) -> Rows:
        index = Noise("stand-in").integers(self.count, (self._at_once,)).sort().values
        sample = Rows(self.take(index if self.count > self._at_once else slice(None)))
        sample.dtype, sample.device = self.dtype, self.device
        return sample

    @cached_property
    def repeatable(self) -> bool:  # type: ignore[override]
        first, second = (self._gather(slice(0, _REREAD_ROWS)) for _ in range(2))
        return all(torch.allclose(first[name], second[name], 0, 0, equal_nan=True) for name in first)
