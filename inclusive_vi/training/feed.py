"""What an update is given from outside: its rows and its noise."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from inclusive_vi.data.minibatches import EpochBatches, FreshBatches, IndependentBatches
from inclusive_vi.data.torch_rows import INDEX
from inclusive_vi.devices import HOST, send
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.update import Group

_NUMBERS_PER_BLOCK, _MOST_UPDATES_PER_BLOCK, _MOST_BLOCKS = 2**16, 128, 8
_MOST_BYTES_ON_DEVICE = 2**28


class Feed:
    """Both depend only on (seed, update, rank), however the run was cut into pieces.

    Attributes:
        amortised: Whether each row is a posterior of its own, which the family reads from it.
        indexed: Whether rows have latents, and so go through in epochs, with their index under "row".
        batches: Which rows each update takes, or None if it takes all.
    """

    def __init__(self, approximation: Approximation, rows: Rows, seed: int, ranks: Ranks) -> None:
        self.approximation, self.rows, self.seed, self.ranks = approximation, rows, seed, ranks
        size, structure = approximation.objective.rows_per_update, approximation.target.structure
        self.amortised = structure.amortised or getattr(approximation.family, "amortised", False)
        self.indexed = self.amortised or structure.nested
        self.batches: EpochBatches | IndependentBatches | None = None
        if self.indexed and 0 < rows.count < ranks.size:
            raise InclusiveVIError(
                f"{ranks.size} processes cannot share {rows.count} rows. Lower trainer.devices."
            )
        if rows.endless:
            self.batches = FreshBatches(rows.count, size or rows.count, seed, ranks.rank, ranks.size)
        elif size is not None and rows.count:
            self.rows, place = _near_the_device(rows)
            lengths = rows.tensors["length"].cpu() if structure.in_time and "length" in rows.tensors else None
            self.batches = (
                EpochBatches(rows.count, size, seed, ranks.rank, ranks.size, place, lengths)
                if self.indexed
                else IndependentBatches(rows.count, size, seed, ranks.rank, place)
            )
        self.reset()

    def reset(self) -> None:
        """Forget the noise's shapes, which an objective that changes course may change."""
        self._blocks: dict[tuple[str, int], tuple[range, list[str], list[tuple[Tensor, ...]]]] = {}

    @cached_property
    def whole(self) -> tuple[Batch, int]:
        """All of this process's rows, and how many they are."""
        rows = self.rows
        if not self.indexed:
            return {name: tensor.contiguous() for name, tensor in rows.take().items()}, rows.count
        owned = torch.arange(self.ranks.rank, rows.count, self.ranks.size)
        return rows.take(owned) | {INDEX: send(owned, rows.device)}, len(owned)

    def batch(self, update: int) -> tuple[Batch, int]:
        """The rows of this update, and how many they are."""
        if self.batches is None:
            return self.whole
        index = self.batches.indices(update)
        if not len(index):  # a stand-in, whose `weight` is zero
            index = index.new_full((1,), self.ranks.rank)
        batch = self.rows.take(index)
        if self.indexed:
            batch[INDEX] = send(index, self.rows.device)
        return batch, len(index)

    def weight(self, update: int) -> float:
        """This process's weight in an average over processes, so that every row counts the same."""
        if self.ranks.size == 1 or not self.indexed:
            return 1.0
        if isinstance(self.batches, EpochBatches):
            return self.ranks.size * len(self.batches.indices(update)) / self.batches.total(update)
        return self.ranks.size * self.whole[1] / self.rows.count

    def share(self, rows: int) -> float:
        """About how often a batch has this many rows: an epoch's last one may be short."""
        return (
            1 / self.updates_per_epoch(self.ranks.size) if self.batches and rows < self.batches.size else 1.0
        )

    def updates_per_epoch(self, processes: int) -> int:
        return 1 if self.batches is None else math.ceil(self.rows.count / (self.batches.size * processes))

    def noise(self, update: int, method: str, rows: int) -> Group:
        tensors = self.noises(update, method, rows)[0]
        return dict(zip(self._blocks[method, rows][1], tensors, strict=True))

    def noises(self, update: int, method: str, rows: int) -> list[tuple[Tensor, ...]]:
        """For this update and the rest of its block: for a small model, seeding costs as much as an update."""
        key, parts = (method, rows), self.approximation
        if key not in self._blocks or update not in self._blocks[key][0]:
            if len(self._blocks) > _MOST_BLOCKS:  # a user's loader may give batches of any size
                self.reset()
            shapes = parts.noise_shapes(rows)
            numbers = max(1, sum(math.prod(shape) for shape in shapes.values()))
            length = max(1, min(_MOST_UPDATES_PER_BLOCK, _NUMBERS_PER_BLOCK // numbers))
            block = update // length
            updates = range(block * length, (block + 1) * length)
            source = parts.noise(self.seed, "update", method, rows, block, self.ranks.rank)
            drawn = {name: source.normal((length, *shape)).unbind() for name, shape in shapes.items()}
            if parts.objective.scheduled:
                drawn["update"] = send(torch.tensor(updates), parts.device, parts.dtype).unbind()
            self._blocks[key] = updates, list(drawn), list(zip(*drawn.values(), strict=True)) or [()] * length
        updates, _, tensors = self._blocks[key]
        return tensors[update - updates.start :]


def _near_the_device(rows: Rows) -> tuple[Rows, torch.device]:
    """The rows to gather minibatches from, and where they lie. A table that is not large is sent once."""
    to_send = sum(tensor.nbytes for tensor in rows.tensors.values() if tensor.device != rows.device)
    if rows.device == HOST or type(rows) is not Rows or to_send > _MOST_BYTES_ON_DEVICE:
        return rows, HOST
    sent = copy.copy(rows)
    sent.tensors = {name: tensor.to(rows.device) for name, tensor in rows.tensors.items()}
    return sent, rows.device
