"""Which rows an update sees: a function of the seed and the update's number, so resuming needs no state."""

import math

import torch
from torch import Tensor

from inclusive_vi.devices import HOST, send
from inclusive_vi.randomness import Noise, derive_seed

_LENGTH_BLUR = 0.2  # so that a row meets other rows in each epoch


class IndependentBatches:
    """Rows drawn with replacement, at a cost that does not grow with the table. For shared latents."""

    _UPDATES_PER_BLOCK = 32

    def __init__(self, rows: int, size: int, seed: int, rank: int = 0, device: torch.device = HOST) -> None:
        self.rows, self.size, self.keys, self.device = rows, size, (seed, "rows", rank), device
        self._block, self._indices = -1, torch.empty(0)

    def indices(self, update: int) -> Tensor:
        block, position = divmod(update, self._UPDATES_PER_BLOCK)
        if block != self._block:
            self._block = block
            drawn = Noise(*self.keys, block).integers(self.rows, (self._UPDATES_PER_BLOCK, self.size))
            self._indices = send(drawn, self.device)
        return self._indices[position]


class EpochBatches:
    """Each row once an epoch, in shuffled order. Process r of n owns rows r, r + n, r + 2n and so on.

    Epochs end together on all processes, so an epoch's last batch may be short, or on some processes empty.

    Args:
        lengths: Of each row, on the host. A batch then holds like lengths, since its longest sets its cost.
    """

    def __init__(
        self,
        rows: int,
        size: int,
        seed: int,
        rank: int = 0,
        processes: int = 1,
        device: torch.device = HOST,
        lengths: Tensor | None = None,
    ) -> None:
        self.lengths = lengths
        self.rows, self.size, self.processes, self.keys = rows, size, processes, (seed, "epoch", rank)
        self.owned, self.device = torch.arange(rank, rows, processes), device
        self.per_epoch = math.ceil(rows / (size * processes))
        self._epoch, self._order = -1, self.owned

    def indices(self, update: int) -> Tensor:
        epoch, position = divmod(update, self.per_epoch)
        if epoch != self._epoch:
            self._epoch = epoch
            self._order = send(self._shuffled(Noise(*self.keys, epoch)), self.device)
        return self._order[position * self.size : (position + 1) * self.size]

    def _shuffled(self, noise: Noise) -> Tensor:
        order = self.owned[noise.permutation(len(self.owned))]
        if self.lengths is None:
            return order
        # The short batch is chosen at random, since a row in it weighs more in its update.
        full, rest = order.tensor_split([len(order) - len(order) % self.size])
        blurred = self.lengths[full] * (1 + _LENGTH_BLUR * noise.uniform((len(full),)))
        batches = full[blurred.argsort()].view(-1, self.size)
        return torch.cat([batches[noise.permutation(len(batches))].flatten(), rest])

    def total(self, update: int) -> int:
        """How many rows all processes together have in this update."""
        full = self.size * self.processes
        return min(full, self.rows - update % self.per_epoch * full)


class FreshBatches(EpochBatches):
    """Of endless rows, each once and none of the first `rows`. Every seed and process has a run of its own."""

    def indices(self, update: int) -> Tensor:
        first = self.rows * (1 + derive_seed(*self.keys) % 2**40)
        return first + update * self.size + torch.arange(self.size)

    def total(self, update: int) -> int:
        return self.size * self.processes
