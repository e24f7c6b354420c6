"""The data's side of a Lightning run."""

import itertools
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule

from inclusive_vi.modelling.model import Model
from inclusive_vi.storage.matching import TracedDataset, traced


class TableData(LightningDataModule):
    """Holds a `Table`, or whatever else `ivi.fit` takes as data.

    Its loaders only count iterations. Each update takes its own rows, as a function of the seed, its number
    and the rank: a loader could not resume in mid-epoch, and would pad the processes' shards with duplicates.
    """

    def __init__(self, data: Any = None, model: Model | None = None) -> None:
        super().__init__()
        self.data, self.model = data, model

    def setup(self, stage: str) -> None:
        self.dataset: TracedDataset = traced(getattr(self, "dataset", self.data), self.model)

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def val_dataloader(self) -> range:
        return range(1)
