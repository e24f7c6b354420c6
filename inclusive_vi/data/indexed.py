"""A Dataset whose items carry their own index."""

from typing import Any

import torch
from torch.utils.data import Dataset

from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.torch_rows import INDEX, is_stream, is_torch_data, named, read_items
from inclusive_vi.errors import InclusiveVIError


class Indexed(Dataset):
    """Adds each row's index to a data set, by which MSC finds that row's Markov chain in a shuffled batch.

    An item is a dict with the index under "row". A lone tensor is named "x", and a pair "x" and "y".

    >>> loader = DataLoader(ivi.data.Indexed(train_set), batch_size=128, shuffle=True)

    Args:
        dataset: A map-style Dataset, a dict of tensors, or a `Table`, of which it takes the training rows.
    """

    def __init__(self, dataset: Any) -> None:
        if is_stream(dataset):
            raise InclusiveVIError(
                "The rows of an IterableDataset have no index, so they can have no chains. Use a map-style "
                "Dataset, or an objective that keeps no chains, such as RWS or ELBO."
            )
        self.dataset: Any = dataset.dataset if isinstance(dataset, Indexed) else dataset
        self._rows = None if is_torch_data(self.dataset) else as_dataset(self.dataset).train

    def __len__(self) -> int:
        return len(self.dataset) if self._rows is None else self._rows.count

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.__getitems__([range(len(self))[index]])[0]

    def __getitems__(self, indices: list[int]) -> list[dict[str, Any]]:
        if self._rows is None:
            items = [named(item) for item in read_items(self.dataset, indices)]
        else:
            batch = self._rows._gather(torch.as_tensor(indices))
            items = [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
        if INDEX in items[0]:
            raise InclusiveVIError(f"The data has an entry '{INDEX}', where the index goes. Rename it.")
        return [item | {INDEX: int(index)} for item, index in zip(items, indices, strict=True)]
