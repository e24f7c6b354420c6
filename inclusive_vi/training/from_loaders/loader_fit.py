"""A fit in progress whose gradients someone else applies."""

import copy
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from inclusive_vi.data.torch_rows import INDEX
from inclusive_vi.devices import HOST
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.objective import Step
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.randomness import Noise
from inclusive_vi.storage.records import own_copy
from inclusive_vi.structures.by_structure import make_fit
from inclusive_vi.training.feed import Feed
from inclusive_vi.training.from_loaders.live_networks import (
    autocast_in_networks_only,
    average_statistics,
    normalising,
    one_mask,
)
from inclusive_vi.training.from_loaders.loader_batches import LoaderBatches
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.training import Training


class LoaderFit(Training):
    """The counterpart of `Engine`, for a stock Trainer.

    Attributes:
        batch_norms: The layers whose statistics to settle. Validation hides which were in training mode.
        altered: Whether the Trainer has descended another loss than the one that `step` gave.
    """

    def prepare(self) -> None:
        super().prepare()
        self.batches = LoaderBatches(self)
        self.batch_norms: list[torch.nn.Module] = []
        self.altered = False
        self._iterates: tuple[Any, int] = (0.0, 0)  # a sum over this window, and how many terms
        self._window_start = self._averaged_at = 0
        self._place = self.approximation.device, self.approximation.dtype, self.ranks

    def step(self, given: Any, from_feed: bool) -> tuple[Step, Batch]:
        """One update's loss and statistics, and its rows. The chains move."""
        parts, objective, update = self.approximation, self.approximation.objective, self.updates
        # Here, and not as the window closes, when an update's graph still holds the buffers.
        if objective.refreshes and update == self._window_start > 0:
            self.refresh()
        keys = (self.options.seed, "loader", update, self.ranks.rank)
        source = parts.noise(*keys)
        batch = given if from_feed else self.batches.for_update(given, source)
        method, rows = objective.method_for(update), count_rows(batch)
        with (
            autocast_in_networks_only(parts),
            one_mask(parts, *keys, "mask"),
            normalising(parts.reader, rows),
        ):
            if self.chains.waiting:
                self._start_chains(batch, source)
            state = self.chains.of(batch)
            loss, proposed, statistics = parts(method, state, batch, self.feed.noise(update, method, rows))
        finite = loss.detach().isfinite()
        self.chains.keep(batch, {name: proposed[name].detach().where(finite, state[name]) for name in state})
        self.record.updates += 1
        self.observe(statistics := {name: value.detach() for name, value in statistics.items()})
        if self.updates >= self.next_stop or self.overdue:
            flat = parameters_to_vector(parts.parameters()).detach().cpu()
            self._iterates = self._iterates[0] + flat, self._iterates[1] + 1
            self.take_stock()
        # The gradient of a loss that is not finite may be finite, and must not be taken for a true one.
        return Step(loss * torch.where(finite, 1.0, torch.nan), proposed, statistics), batch

    def _start_chains(self, batch: Batch, noise: Noise) -> None:
        """A row's chain starts when the row is first seen, which spares a pass over the rows."""
        if not self.chains.row_names:
            return self.chains.start(self.dataset.train, noise)
        index, rows, count = batch[INDEX], Rows(batch), self.approximation.target.schema.rows
        if not 0 <= int(index.min()) <= int(index.max()) < count:
            raise InclusiveVIError(
                f"A row has the index {int(index.max()):,}, but train_set has {count:,} rows. "
                "Split the data first, and then wrap the training part in ivi.data.Indexed."
            )
        rows.device, rows.dtype, _ = self._place
        self.chains.start(rows, noise, index)

    def window_mean(self) -> tuple[Tensor, int]:
        return self._iterates[0] / self._iterates[1], self.updates - self._window_start

    def close_window(self) -> bool:
        changed = super().close_window()
        self._iterates, self._window_start = (0.0, 0), self.updates
        return changed

    @torch.no_grad()
    def take_average(self) -> None:
        """Put the average of the late iterates into the modules."""
        if self.options.average and self.schedule.average is not None:
            parameters = list(self.approximation.parameters())
            pieces = self.schedule.average.split([item.numel() for item in parameters])
            for item, piece in zip(parameters, pieces, strict=True):
                item.copy_(piece.view_as(item) if item.requires_grad else item)

    def settle_statistics(self) -> None:
        """Give batch normalisation the statistics of the training rows, if training has moved them."""
        if self.batch_norms and self._averaged_at != self.updates:
            self.follow()
            parts, self._averaged_at = self.approximation, self.updates
            average_statistics(
                parts, self.batch_norms, self.dataset.train, parts.noise(self.options.seed, "statistics")
            )

    def follow(self, ranks: Ranks | None = None) -> None:
        """Bring the rows and the chains to wherever the parameters have been moved, and to these processes."""
        parts, parameter = self.approximation, next(self.approximation.parameters())
        if (place := (parameter.device, parameter.dtype, ranks or self.ranks)) == self._place:
            return
        if parameter.dtype not in (torch.float32, torch.float64):
            raise InclusiveVIError(
                f"The parameters are in {parameter.dtype}, too coarse to compare draws by their densities. "
                "Use precision='bf16-mixed' or '16-mixed'."
            )
        device, parts.dtype, self.ranks = self._place = place
        for rows in filter(None, (self.dataset.train, self.dataset.test)):
            rows.device, rows.dtype = device, parts.dtype
        parts.other_modes = [(mean.to(parameter), factor.to(parameter)) for mean, factor in parts.other_modes]
        for values in self._pending.values():
            values[:] = [value.to(parameter) for value in values]
        self.feed = Feed(parts, self.dataset.train, self.options.seed, self.ranks)
        self.chains.follow()

    def departures(self) -> list[str]:
        return super().departures() + ["a loss that training_step changed"] * self.altered

    def current(self) -> Fit:
        self.follow()
        return super().current()

    def frozen(self) -> Fit:
        """As `current`, with copies in evaluation mode, which further training leaves alone."""
        live = self.current()
        parts = copy.deepcopy(self.approximation, {id(live.model): own_copy(live.model)}).eval()
        dataset = copy.copy(self.dataset)  # its rows stay on this device
        dataset.train, dataset.test = copy.copy(dataset.train), copy.copy(dataset.test)
        return make_fit(parts, dataset, copy.deepcopy(self.record), live.seed, live.correction)

    def is_as(self, frozen: Fit) -> bool:
        """Whether nothing has been learned, or moved, since that copy was made."""
        self.follow()
        now, then = self.approximation.state_dict(), frozen.approximation.state_dict()
        return (frozen.approximation.device, frozen.approximation.dtype) == self._place[:2] and all(
            torch.equal(value, then[name]) for name, value in now.items() if isinstance(value, Tensor)
        )

    def state_dict(self) -> dict[str, Any]:
        """All but the parameters and the chains."""
        return self.progress() | {
            "training": asdict(self.record),
            "unrecorded": {name: list(values) for name, values in self._pending.items()},
            "iterates": self._iterates,
            "window_start": self._window_start,
            "altered": self.altered,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.load_progress(state, state["training"], HOST)
        self._pending.clear()
        for name, values in state["unrecorded"].items():
            self._pending[name] = [value.to(self.approximation.device) for value in values]
        (total, count), self._window_start = state["iterates"], state["window_start"]
        self._iterates, self.altered = (total.cpu() if count else total, count), state.get("altered", False)
