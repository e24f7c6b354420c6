"""From a user's DataLoader to the rows that an objective needs. A batch that it could not take is refused."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.data.sequences import as_series
from inclusive_vi.data.torch_rows import INDEX, as_batch
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.training.training import Training

_GIVE_ALL_ROWS = "Give the DataLoader batch_size=len(train_set), or call trainer.fit(module) with no loader."


class Epoch:
    """The loader of those who bring none: the engine's batches, less an epoch's short last one.

    What may refuse waits for the first batch: an error while Lightning asks for a loader leaves DataLoader patched.
    """

    def __init__(self, training: Training, processes: int, prepare: Callable[[], None]) -> None:
        self.training, self.prepare, feed = training, prepare, training.feed
        self.length = self.stride = feed.updates_per_epoch(processes)
        if feed.batches is not None:
            self.length = max(1, feed.rows.count // (feed.batches.size * processes))
        elif not feed.indexed:
            self.length = self.stride = training.schedule.patience

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        self.prepare()
        _training_rows(self.training)
        for update in range(self.training.updates, self.training.updates + self.length):
            yield dict(
                self.training.feed.batch(update // self.length * self.stride + update % self.length)[0]
            )


class LoaderBatches:
    """The loader sets the size of a batch."""

    def __init__(self, training: Training) -> None:
        self.training, self.parts = training, training.approximation
        self._takes_minibatches = training.feed.indexed or self.parts.objective.batch_size is not None
        self._places: Tensor | None = None  # in train_set, of the rows of the loader's dataset
        if training.feed.indexed:  # under augmentation or dropout, a row's density changes between visits
            self._expect_new_densities()

    def conformed(self, given: Any, *, held_out: bool = False) -> Batch:
        """Named tensors in the model's precision, with the shapes of the training rows."""
        target, dtype = self.parts.target, self.parts.dtype
        batch = as_batch(given, target.schema)
        if target.model.sequential:
            batch = as_series(batch, target.schema.shape("y")[0])
        for name, shape in target.schema.shapes.items():
            unread_label = name == "y" and self.training.feed.amortised and target.model.observed != "y"
            if name not in batch and not unread_label:
                raise InclusiveVIError(
                    f"The batch lacks '{name}', which train_set has. It holds {', '.join(map(repr, batch))}."
                )
            wanted = target.schema.shape_in(batch, name)
            if held_out and target.model.sequential and shape and name in batch:  # they may have more steps
                wanted = (*batch[name].shape[1:2], *shape[1:])
            if name in batch and (not batch[name].ndim or batch[name].shape[1:] != wanted):
                raise InclusiveVIError(
                    f"A row of '{name}' has the shape {shape} in train_set, but the DataLoader gave a batch "
                    f"of shape {tuple(batch[name].shape)}."
                )
        return {name: item.to(dtype) if item.is_floating_point() else item for name, item in batch.items()}

    def for_update(self, given: Any, noise: Noise) -> Batch:
        training, objective, batch = self.training, self.parts.objective, self._placed(given)
        if training.feed.indexed:
            return batch
        # Shuffling, and the sharing out among processes, would spoil a density of all rows in their order.
        rows = _training_rows(training)
        if objective.batch_size is None and count_rows(batch) * training.ranks.size >= rows.count:
            return training.feed.whole[0]
        self._require_minibatches(count_rows(batch))
        if further := (objective.rows_per_update or 0) - (objective.batch_size or 0):
            independent = rows.take(noise.integers(rows.count, (further,)))
            return {name: torch.cat([tensor, batch[name]]) for name, tensor in independent.items()}
        return batch

    def _placed(self, given: Any) -> Batch:
        batch, training = self.conformed(given), self.training
        if INDEX not in batch or INDEX in self.parts.target.schema.shapes:
            if training.chains.row_names:
                raise InclusiveVIError(
                    f"{type(self.parts.objective).__name__} keeps a Markov chain for each row, so it needs the "
                    "rows' indices. Use DataLoader(ivi.data.Indexed(train_set), ...), or an objective with no "
                    "chains, such as RWS."
                )
        elif self._places is not None:
            batch[INDEX] = self._places.to(batch[INDEX].device)[batch[INDEX]]
        return batch

    def check_loader(self, sampled: list[int] | None, length: int | None, given: Any) -> None:
        """The likelihood of shared latents is scaled up to train_set's rows, and chains are counted by them.

        `sampled` is as `sampled_rows` gives it, of a dataset of this `length`, if it has one.
        """
        training, target, rows = self.training, self.parts.target, self.training.dataset.train
        if length is not None and sampled is None and not training.feed.amortised:
            raise InclusiveVIError(
                "The DataLoader's sampler favours some rows, which would fit another posterior than "
                "train_set's. Use shuffle=True."
            )
        self._places, count = None, length if sampled is None else len(sampled)
        if count not in (None, target.schema.rows) and (
            training.chains.row_names or not training.feed.amortised
        ):
            raise InclusiveVIError(
                f"The DataLoader has {count:,} rows{'' if count == length else ' in its sampler'}, and the "
                f"module's train_set {target.schema.rows:,}. Give both the same rows: split the data first."
            )
        if sampled is not None and length is not None and count == target.schema.rows != length:
            self._places = torch.zeros(length, dtype=torch.long)
            self._places[sampled] = torch.arange(len(sampled))
        batch = self._placed(given)
        target.model.check(batch)
        if INDEX not in batch or INDEX in target.schema.shapes:
            return
        if not training.feed.amortised and rows.count == target.schema.rows and rows.repeatable:
            for name, own in rows.take(batch[INDEX].cpu()).items():
                if not torch.allclose(own, batch[name].to(own), equal_nan=True):
                    raise InclusiveVIError(
                        f"The DataLoader's '{name}' differs from train_set's, on which the posterior is corrected. "
                        "Give both the same rows with the same preprocessing, or leave the loader out."
                    )

    def _require_minibatches(self, size: int) -> None:
        """The objective is asked as if `size` were its own `batch_size`, so its own reasons are given."""
        if self._takes_minibatches:
            return
        target, trial = self.parts.target, copy.deepcopy(self.parts.objective)
        found = f"The DataLoader gave {size:,} of the {target.schema.rows:,} rows."
        if target.model.sequential:
            raise InclusiveVIError(f"{found} This family takes all series at once. {_GIVE_ALL_ROWS}")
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
            if hasattr(part, "density_changes"):
                part.density_changes = True  # type: ignore[assignment]


def _training_rows(training: Training) -> Rows:
    if training.dataset.train.count != training.approximation.target.schema.rows:
        raise InclusiveVIError("This needs the training rows: use load_from_checkpoint(path, train_set=...).")
    return training.dataset.train
