"""The Markov chains that an objective keeps between updates."""

from typing import Any

import torch
from torch import Tensor

from inclusive_vi.data.torch_rows import INDEX
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.update import Group


class Chains:
    """They are no buffers, since DDP would overwrite each process's with the first's.

    Each process has chains of its own for shared latents. It holds every row's chain, since a sampler may deal
    the rows out anew in each epoch, and `share` passes on those that it moved.
    """

    def __init__(self, parts: Approximation, by_row: bool) -> None:
        self.parts, self.row_names = parts, parts.objective.row_state if by_row else ()
        self.state: Group = {}
        self._started = torch.zeros(parts.target.schema.rows if self.row_names else 0, dtype=torch.bool)
        self._moved, self.waiting = self._started.to(parts.device, copy=True), True

    def start(self, rows: Rows, noise: Noise, index: Tensor | None = None) -> None:
        """Start those chains of these rows that have not begun. `index` says which they are, if not all."""
        index = torch.arange(len(self._started)) if index is None else index.cpu()
        fresh = (~self._started[index]).nonzero()[:, 0]
        if self.row_names and not len(fresh):
            return
        state = self.parts.objective.initial_state(self.parts.target, self.parts.family, rows, noise)
        places = fresh.to(self.parts.device)
        self._put(index[fresh], {name: state.pop(name)[:, places] for name in self.row_names})
        self.state = state | self.state

    def of(self, batch: Batch) -> Group:
        return self.state | {name: self.state[name].index_select(1, batch[INDEX]) for name in self.row_names}

    def keep(self, batch: Batch, state: Group) -> None:
        """In place, so that an update's cost does not grow with the table."""
        self.state = state | {
            name: self.state[name].index_copy_(1, batch[INDEX], state[name]) for name in self.row_names
        }
        if self.row_names:
            self._moved.index_fill_(0, batch[INDEX], True)

    def _put(self, index: Tensor, state: Group) -> None:
        for name, values in state.items():
            if name not in self.state:
                shape = (len(values), len(self._started), *values.shape[2:])
                self.state[name] = values.new_zeros(shape, device=self.parts.device)
            self.state[name].index_copy_(1, index.to(self.parts.device), values.to(self.parts.device))
        self._started[index] = True
        self.waiting = not self._started.all()

    def follow(self) -> None:
        """Go to the device and the precision that the parameters have now."""
        device, dtype = self.parts.device, self.parts.dtype
        self._moved = self._moved.to(device)
        for name, value in self.state.items():
            self.state[name] = value.to(device, dtype if value.is_floating_point() else None, copy=True)

    def share(self, ranks: Ranks) -> None:
        """Every process must call it. Of a row that several have moved, all keep the last process's chain."""
        if ranks.size == 1 or not self.row_names:
            return
        index = self._moved.nonzero()[:, 0]
        own = {name: self.state[name][:, index].cpu() for name in self.row_names if len(index)}
        for moved in ranks.gather((index.cpu(), own)):
            self._put(*moved)
        self._moved.zero_()

    def state_dict(self, ranks: Ranks) -> dict[str, Any]:
        """Every process must call it."""
        self.share(ranks)
        own = {name: value.to("cpu", copy=True) for name, value in self.state.items()}
        by_row = {name: own.pop(name) for name in self.row_names if name in own}
        return {"chains": ranks.gather(own), "row_chains": by_row, "started": self._started.clone()}

    def load_state_dict(self, state: dict[str, Any], rank: int) -> None:
        """With more processes than before, the new ones start from copies of the others' chains."""
        own = state["chains"] or [{}]
        self.state = own[rank % len(own)] | state["row_chains"]
        self._started[:] = state.get("started", True)
        self.waiting = not (self.state and self._started.all())
        self.follow()
