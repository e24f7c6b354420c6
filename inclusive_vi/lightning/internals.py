"""Every use of a private part of Lightning. Each is only read, and has a test that names it."""

from typing import Any

from lightning.pytorch import Callback
from torch.utils.data import DataLoader

from inclusive_vi.data.torch_rows import sampler_of


def users_sampler(loader: DataLoader) -> Any:
    """The loader's sampler as it was before Lightning shared its rows out among processes."""
    sampler = sampler_of(loader)
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def predicted_rows(loader: Any, batch_idx: int) -> list[int] | None:
    """Which rows of its dataset a batch of `Trainer.predict` holds."""
    seen = getattr(getattr(loader, "batch_sampler", None), "seen_batch_indices", None)
    return seen[batch_idx] if seen else None


def checkpoint_interval(callback: Callback) -> int | None:
    """A ModelCheckpoint's `every_n_train_steps`."""
    return getattr(callback, "_every_n_train_steps", None)
