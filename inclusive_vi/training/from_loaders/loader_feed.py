"""From a DataLoader's batch to the rows that an objective needs, and loaders for those who bring none."""

import copy
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader

from inclusive_vi.data.torch_rows import INDEX, as_batch
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.randomness import Noise, seeded

_GIVE_ALL_ROWS = "Give the DataLoader batch_size=len(train_set), or call trainer.fit(module) with no loader."


class LoaderFeed:
    """The loader sets the size of a batch. One that the objective could not take is refused."""

    def __init__(self, parts: Approximation, rows: Rows) -> None:
        self.parts, self.rows, structure = parts, rows, parts.target.structure
        self.by_row = structure.amortised or structure.nested
        self.keeps_row_chains = self.by_row and bool(parts.objective.row_state)
        self._takes_minibatches = self.by_row or parts.objective.batch_size is not None
        self._whole: Batch | None = None
        if self.by_row:  # under augmentation or dropout, a row's density is not the one its chain last saw
            self._expect_new_densities()

    def conformed(self, given: Any) -> Batch:
        """Named tensors in the model's precision, with the shapes of the training rows."""
        batch, target = as_batch(given), self.parts.target
        for name, shape in target.schema.shapes.items():
            unread_label = name == "y" and target.structure.amortised and target.model.observed != "y"
            if name not in batch and not unread_label:
                raise InclusiveVIError(
                    f"The batch lacks '{name}', which train_set has. It holds {', '.join(map(repr, batch))}."
                )
            if name in batch and (not batch[name].ndim or batch[name].shape[1:] != shape):
                raise InclusiveVIError(
                    f"A row of '{name}' has the shape {shape} in train_set, but the DataLoader gave a batch "
                    f"of shape {tuple(batch[name].shape)}."
                )
        return self.cast(batch)

    def cast(self, batch: Batch) -> Batch:
        dtype = self.parts.dtype
        return {name: item.to(dtype) if item.is_floating_point() else item for name, item in batch.items()}

    def for_update(self, given: Any, processes: int, noise: Noise) -> Batch:
        """An empty dict stands for all rows."""
        if isinstance(given, dict) and not given:
            return self._all_rows()
        batch, objective = self.conformed(given), self.parts.objective
        if self.keeps_row_chains and (INDEX not in batch or INDEX in self.parts.target.schema.shapes):
            raise InclusiveVIError(
                f"{type(objective).__name__} keeps a Markov chain for each row, so it needs the rows' indices. "
                "Use DataLoader(ivi.data.Indexed(train_set), ...), or an objective with no chains, such as RWS."
            )
        if self.by_row:
            return batch
        # Shuffling, and the sharing out among processes, would spoil a density of all rows in their order.
        if objective.batch_size is None and count_rows(batch) * processes >= self.parts.target.schema.rows:
            return self._all_rows()
        self._require_minibatches(count_rows(batch))
        if further := (objective.rows_per_update or 0) - (objective.batch_size or 0):
            independent = self._training_rows().take(noise.integers(self.rows.count, (further,)))
            return {name: torch.cat([tensor, batch[name]]) for name, tensor in independent.items()}
        return batch

    def check_loader(self, loader: Any, given: Any) -> None:
        """The likelihood of shared latents is scaled up to train_set's rows, and chains are counted by them."""
        source, rows = getattr(loader, "dataset", None), self.parts.target.schema.rows
        counted = self.keeps_row_chains or not self.parts.target.structure.amortised
        if isinstance(given, dict) and not given:
            return
        if counted and source is not None and hasattr(source, "__len__") and len(source) != rows:
            raise InclusiveVIError(
                f"The DataLoader has {len(source):,} rows, and the module's train_set {rows:,}. Give both the "
                "same rows: split the data first."
            )
        batch = self.conformed(given)
        self.parts.target.model.check(batch)
        comparable = (
            self.rows.count == rows and self.rows.repeatable and INDEX not in self.parts.target.schema.shapes
        )
        if comparable and INDEX in batch and not self.parts.target.structure.amortised:
            for name, own in self.rows.take(batch[INDEX].cpu()).items():
                if not torch.allclose(own, batch[name].to(own), equal_nan=True):
                    raise InclusiveVIError(
                        f"The DataLoader's '{name}' differs from train_set's, on which the posterior is corrected. "
                        "Give both the same rows with the same preprocessing, or leave the loader out."
                    )

    def training_loader(self) -> DataLoader:
        """Shuffled minibatches of the objective's size, or epochs of updates on all rows."""
        target, family, objective = self.parts.target, self.parts.family, self.parts.objective
        if objective.batch_size is None and not self.by_row:
            return DataLoader([{}] * objective.patience(target, family), batch_size=None)  # type: ignore[arg-type]
        rows = self._training_rows()
        size = objective.batch_size or rows.count
        processes = torch.distributed.get_world_size() if torch.distributed.is_initialized() else 1
        several = size * processes < rows.count  # or else dropping a short batch would leave none
        return loader_of(rows, size, self.keeps_row_chains, shuffle=True, drop_last=several)

    def _training_rows(self) -> Rows:
        if self.rows.count != self.parts.target.schema.rows:
            raise InclusiveVIError(
                "This needs the training rows: use load_from_checkpoint(path, train_set=...)."
            )
        return self.rows

    def _all_rows(self) -> Batch:
        if self._whole is None:
            self._whole = self._training_rows().take()
        return self._whole

    def forget_rows(self) -> None:
        self._whole = None

    def _require_minibatches(self, size: int) -> None:
        """The objective is asked as if `size` were its own `batch_size`, so its own reasons are given."""
        if self._takes_minibatches:
            return
        target, trial = self.parts.target, copy.deepcopy(self.parts.objective)
        found = f"The DataLoader gave {size:,} of the {target.schema.rows:,} rows."
        if target.structure.in_time:
            raise InclusiveVIError(
                f"{found} A state-space model takes all its series at once. {_GIVE_ALL_ROWS}"
            )
        trial.batch_size = size
        try:
            with seeded("trial"):
                trial.setup(target, self.parts.family)
        except InclusiveVIError as error:
            raise InclusiveVIError(f"{found} {error} Or else: {_GIVE_ALL_ROWS}") from None
        if trial.rows_per_update != trial.batch_size:
            raise InclusiveVIError(f"{found} Give {type(trial).__name__} batch_size={size} too.")
        self._takes_minibatches = True
        self._expect_new_densities()

    def _expect_new_densities(self) -> None:
        for part in self.parts.objective.modules():
            if isinstance(part, MSC):
                part.density_changes = True


def loader_of(rows: Rows, size: int, indexed: bool = False, **options: Any) -> DataLoader:
    """It takes each batch in one piece, rather than row by row."""
    take = partial(_take, rows, indexed)
    return DataLoader(range(rows.count), batch_size=size, collate_fn=take, **options)  # type: ignore[arg-type]


def _take(rows: Rows, indexed: bool, indices: list[int]) -> Batch:
    index = torch.tensor(indices)
    return rows.take(index) | ({INDEX: index} if indexed else {})
