"""What an update is given from outside: its rows and its noise."""

import copy
import math

import torch
from torch import Tensor

from inclusive_vi.data.minibatches import EpochBatches, IndependentBatches
from inclusive_vi.devices import HOST, send
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.kernels.kernel import Shapes
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.update import Group

_NUMBERS_PER_BLOCK, _MOST_UPDATES_PER_BLOCK = 2**16, 128
_MOST_BYTES_ON_DEVICE = 2**28


class Feed:
    """Both depend only on (seed, update, rank), however the run was cut into pieces."""

    def __init__(self, approximation: Approximation, rows: Rows, seed: int, ranks: Ranks) -> None:
        self.approximation, self.rows, self.seed, self.ranks = approximation, rows, seed, ranks
        size = approximation.objective.rows_per_update
        self.indexed = approximation.target.structure.amortised or approximation.target.structure.nested
        self.batches: EpochBatches | IndependentBatches | None = None
        if self.indexed and rows.count < ranks.size:
            raise InclusiveVIError(
                f"{ranks.size} processes cannot share {rows.count} rows. Lower trainer.devices."
            )
        if size is None:
            owned = torch.arange(ranks.rank, rows.count, ranks.size) if self.indexed else None
            whole = rows.take() if owned is None else rows.take(owned) | {"row": owned.to(rows.device)}
            self.whole = {name: tensor.contiguous() for name, tensor in whole.items()}
            self.whole_count = rows.count if owned is None else len(owned)
        else:
            self.rows, place = _near_the_device(rows)
            self.batches = (
                EpochBatches(rows.count, size, seed, ranks.rank, ranks.size, place)
                if self.indexed
                else IndependentBatches(rows.count, size, seed, ranks.rank, place)
            )
        self.reset()

    def reset(self) -> None:
        """Forget the noise's shapes, which an objective that changes course may change."""
        self._shapes: dict[tuple[str, int], tuple[Shapes, int]] = {}
        self._blocks: dict[tuple[str, int], tuple[int, list[tuple[Tensor, ...]]]] = {}

    def batch(self, update: int) -> tuple[Group, int]:
        """The rows of this update, and how many they are."""
        if self.batches is None:
            return self.whole, self.whole_count
        index = self.batches.indices(update)
        if not len(index):  # a stand-in, whose `weight` is zero
            index = index.new_full((1,), self.ranks.rank)
        batch = self.rows.take(index)
        if self.indexed:
            batch["row"] = send(index, self.rows.device)
        return batch, len(index)

    def weight(self, update: int) -> float:
        """This process's weight in an average over processes, so that every row counts the same."""
        if self.ranks.size == 1 or not self.indexed:
            return 1.0
        if isinstance(self.batches, EpochBatches):
            return self.ranks.size * len(self.batches.indices(update)) / self.batches.total(update)
        return self.ranks.size * self.whole_count / self.rows.count

    def share(self, rows: int) -> float:
        """About how often a batch has this many rows: an epoch's last one may be short."""
        return 1 / self.updates_per_epoch if self.batches and rows < self.batches.size else 1.0

    @property
    def updates_per_epoch(self) -> int:
        return (
            1 if self.batches is None else math.ceil(self.rows.count / (self.batches.size * self.ranks.size))
        )

    def noise(self, update: int, method: str, rows: int) -> Group:
        tensors = self.noises(update, method, rows)[0]
        return dict(zip(self._shapes[method, rows][0], tensors, strict=True))

    def noises(self, update: int, method: str, rows: int) -> list[tuple[Tensor, ...]]:
        """For this update and the rest of its block: for a small model, seeding costs as much as an update."""
        key = (method, rows)
        if key not in self._shapes:
            parts = self.approximation
            shapes = parts.objective.noise_shapes(parts.target, parts.family, rows)
            numbers = max(1, sum(math.prod(shape) for shape in shapes.values()))
            self._shapes[key] = shapes, max(1, min(_MOST_UPDATES_PER_BLOCK, _NUMBERS_PER_BLOCK // numbers))
        shapes, length = self._shapes[key]
        block, position = divmod(update, length)
        if key not in self._blocks or self._blocks[key][0] != block:
            source = self.approximation.noise(self.seed, "update", method, rows, block, self.ranks.rank)
            drawn = [source.normal((length, *shape)).unbind() for shape in shapes.values()]
            self._blocks[key] = block, list(zip(*drawn, strict=True)) or [()] * length
        return self._blocks[key][1][position:]


def _near_the_device(rows: Rows) -> tuple[Rows, torch.device]:
    """The rows to gather minibatches from, and where they lie. A table that is not large is sent once."""
    to_send = sum(tensor.nbytes for tensor in rows.tensors.values() if tensor.device != rows.device)
    if rows.device == HOST or type(rows) is not Rows or to_send > _MOST_BYTES_ON_DEVICE:
        return rows, HOST
    sent = copy.copy(rows)
    sent.tensors = {name: tensor.to(rows.device) for name, tensor in rows.tensors.items()}
    return sent, rows.device
