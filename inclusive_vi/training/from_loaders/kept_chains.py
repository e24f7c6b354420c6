"""The Markov chains that an objective keeps between updates, where a loader decides which rows come when."""

from typing import Any

import torch
from torch import Tensor

from inclusive_vi.data.torch_rows import INDEX
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.update import Group


class KeptChains:
    """They are no buffers, since DDP would overwrite each process's with the first's.

    Each process has chains of its own for shared latents. A row's chain starts when the row is first seen. A
    sampler deals the rows out anew in each epoch, so every process holds all rows' chains, and `share` passes
    on those that it moved.
    """

    def __init__(self, parts: Approximation, rows: Rows, by_row: bool) -> None:
        self.parts, self.rows = parts, rows
        self.row_names = parts.objective.row_state if by_row else ()
        self.own: Group | None = None
        self.by_row: Group = {}
        self.started = torch.zeros(parts.target.schema.rows if self.row_names else 0, dtype=torch.bool)
        self._moved, self._waiting = torch.zeros_like(self.started), len(self.started)
        self._stored: list[Group] = []
        self.follow()

    def of(self, batch: Batch, rank: int, noise: Noise) -> Group:
        if self.own is None and self._stored:
            self.own = self._stored[rank % len(self._stored)]
            self.follow()
        if self._waiting:
            self._start_rows(batch, noise)
        if self.own is None:
            self.own = self._first_state(self.rows, noise)
        return self.own | {name: chains.index_select(1, batch[INDEX]) for name, chains in self.by_row.items()}

    def keep(self, batch: Batch, before: Group, proposed: Group, finite: Tensor) -> None:
        self.own = {name: torch.where(finite, proposed[name].detach(), old) for name, old in before.items()}
        for name, chains in self.by_row.items():
            chains.index_copy_(1, batch[INDEX], self.own.pop(name))
        if self.by_row:
            self._moved.index_fill_(0, batch[INDEX], True)

    def _first_state(self, rows: Rows, noise: Noise) -> Group:
        return self.parts.objective.initial_state(self.parts.target, self.parts.family, rows, noise)

    def _start_rows(self, batch: Batch, noise: Noise) -> None:
        index = batch[INDEX].cpu()
        if not 0 <= int(index.min()) <= int(index.max()) < len(self.started):
            raise InclusiveVIError(
                f"A row has the index {int(index.max()):,}, but train_set has {len(self.started):,} rows. "
                "Split the data first, and then wrap the training part in ivi.data.Indexed."
            )
        fresh = (~self.started[index]).nonzero()[:, 0]
        if not len(fresh):
            return
        rows = Rows(batch)
        rows.dtype, rows.device = self.parts.dtype, self.parts.device
        state, places = self._first_state(rows, noise), fresh.to(rows.device)
        self._put(index[fresh], {name: state.pop(name)[:, places] for name in self.row_names})
        self.own = state if self.own is None else self.own

    def _put(self, index: Tensor, state: Group) -> None:
        for name, values in state.items():
            if name not in self.by_row:
                shape = (len(values), len(self.started), *values.shape[2:])
                self.by_row[name] = values.new_zeros(shape, device=self.parts.device)
            chains = self.by_row[name]
            chains.index_copy_(1, index.to(chains.device), values.to(chains.device))
        new = index[~self.started[index]].unique()
        self.started[new], self._waiting = True, self._waiting - len(new)

    def follow(self) -> None:
        """Go to the device and the precision that the parameters have now."""
        device, dtype = self.parts.device, self.parts.dtype

        def moved(state: Group) -> Group:
            return {
                name: value.to(device, dtype if value.is_floating_point() else None)
                for name, value in state.items()
            }

        self.own, self.by_row = self.own and moved(self.own), moved(self.by_row)
        self._moved = self._moved.to(device)

    def share(self, ranks: Ranks) -> None:
        """Every process must call it. Of a row that several have moved, all keep the last process's chain."""
        if ranks.size == 1 or not self.row_names:
            return
        index = self._moved.nonzero()[:, 0]
        own = index.cpu(), {name: chains[:, index].cpu() for name, chains in self.by_row.items()}
        for moved in ranks.gather(own):
            self._put(*moved)
        self._moved.zero_()

    def state_dict(self, ranks: Ranks) -> dict[str, Any]:
        """Every process must call it."""
        self.share(ranks)
        own = ranks.gather(self.own and {name: value.cpu() for name, value in self.own.items()})
        return {
            "chains": self._stored if self.own is None else own,
            "row_chains": {name: chains.to("cpu", copy=True) for name, chains in self.by_row.items()},
            "started": self.started.clone(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """With more processes than before, the new ones start from copies of the others' chains."""
        self.own, self._stored = None, state["chains"]
        self.by_row = {name: chains.clone() for name, chains in state["row_chains"].items()}
        self.started = state["started"].to("cpu", copy=True)
        self._moved, self._waiting = torch.zeros_like(self.started), int((~self.started).sum())
        self.follow()
