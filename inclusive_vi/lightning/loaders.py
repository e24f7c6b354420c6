"""Which rows the loaders of a stock Trainer stand for."""

import warnings
from collections.abc import Mapping, Sequence, Sized
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, DistributedSampler

from inclusive_vi.data.torch_rows import is_stream, sampled_rows, sampler_of
from inclusive_vi.lightning.internals import users_sampler
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.posterior.fit import Fit


class NoHeldOutRows(list):
    """An empty loader. Lightning warns both of none and of an empty one, but names this one in its warning."""


def held_out_loader(rows: Rows | None) -> Any:
    """It takes each batch in one piece, rather than row by row."""
    if rows is None:
        warnings.filterwarnings("ignore", f"Total length of `{NoHeldOutRows.__name__}`")
        return NoHeldOutRows()
    return DataLoader(range(rows.count), batch_size=Fit.chunk_rows, collate_fn=partial(_take, rows))  # type: ignore[arg-type]


def _take(rows: Rows, indices: list[int]) -> Batch:
    return rows.take(torch.tensor(indices))


def rows_of(loader: Any) -> tuple[list[int] | None, int | None]:
    """Its `sampled_rows` over all processes, and the length of its dataset, where these can be known."""
    source = getattr(loader, "dataset", None)
    if not isinstance(source, Sized) or is_stream(source) or getattr(loader, "batch_sampler", None) is None:
        return None, None
    return sampled_rows(users_sampler(loader), len(source)), len(source)


def chosen(loaders: Any, index: int) -> Any:
    """One of a Trainer's loaders for validation, test or prediction."""
    loaders = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    return loaders[index] if isinstance(loaders, Sequence) and index < len(loaders) else loaders


def unpadded_rows(loader: Any) -> int | None:
    """How many of this process's rows are its own. A DistributedSampler then repeats some, to even out the shares."""
    sampler: Any = sampler_of(loader) if isinstance(loader, DataLoader) else None
    sampler = getattr(sampler, "sampler", sampler)  # inside a batch sampler of the user's
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
