"""A fit in progress whose gradients someone else applies."""

import copy
from collections import defaultdict
from collections.abc import Sized
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Step
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.storage.records import own_copy
from inclusive_vi.structures.by_structure import make_fit
from inclusive_vi.training.from_loaders.kept_chains import KeptChains
from inclusive_vi.training.from_loaders.live_networks import (
    autocast_in_networks_only,
    average_statistics,
    one_mask,
)
from inclusive_vi.training.from_loaders.loader_feed import LoaderFeed, loader_of
from inclusive_vi.training.ledger import Ledger
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.schedule import Schedule


class LoaderFit:
    """The counterpart of `Engine`. Its schedule sets no step size: it only judges whether q has settled."""

    def __init__(self, parts: Approximation, dataset: Dataset, options: FitOptions) -> None:
        self.parts, self.dataset, self.options = parts, dataset, options
        target, family, objective = parts.target, parts.family, parts.objective
        self.feed = LoaderFeed(parts, dataset.train)
        self.chains = KeptChains(parts, dataset.train, self.feed.by_row)
        self.rate = options.learning_rate or objective.learning_rate or family.learning_rate
        schedule = Schedule(options, self.rate, objective.patience(target, family), target.shared_space.size)
        self.ledger = Ledger(objective, schedule, TrainingRecord(notes=list(dataset.notes)))
        self._unrecorded: dict[str, list[Tensor]] = defaultdict(list)
        self._iterates: tuple[Tensor | float, int] = (0.0, 0)  # a sum over this window, and how many terms
        self._window_start = 0
        self._place = parts.device, parts.dtype

    def step(self, given: Any, ranks: Ranks) -> Step:
        """One update's loss and statistics. The chains move."""
        self.follow()
        parts, objective, record = self.parts, self.parts.objective, self.ledger.record
        # Here, and not as the window closes, when an update's graph still holds the buffers.
        if objective.refreshes and record.updates == self._window_start > 0:
            parts.refresh(self.dataset.train, self.rate, self.options.seed, record.updates)
        keys = (self.options.seed, "update", record.updates, ranks.rank)
        noise = parts.noise(*keys)
        batch = self.feed.for_update(given, ranks.size, noise)
        with autocast_in_networks_only(parts), one_mask(parts, *keys, "mask"):
            state = self.chains.of(batch, ranks.rank, noise)
            shapes = objective.noise_shapes(parts.target, parts.family, count_rows(batch))
            drawn = {name: noise.normal(shape) for name, shape in shapes.items()}
            loss, proposed, statistics = parts(objective.method_for(record.updates), state, batch, drawn)
        finite = loss.detach().isfinite()
        self.chains.keep(batch, state, proposed, finite)
        record.updates += 1
        statistics = {name: value.detach() for name, value in statistics.items()}
        self._record(statistics, ranks)
        # The gradient of a loss that is not finite may be finite, and must not be taken for a true one.
        return Step(loss * torch.where(finite, 1.0, torch.nan), proposed, statistics)

    def drop_gradient_unless_finite(self, optimizer: torch.optim.Optimizer) -> None:
        """Call it once the gradients are averaged, so that all processes skip an update together."""
        gradients = [item.grad for group in optimizer.param_groups for item in group["params"]]
        norm = torch.nn.utils.get_total_norm([gradient for gradient in gradients if gradient is not None])
        skipped = not norm.isfinite()
        if skipped:
            optimizer.zero_grad(set_to_none=True)
        self.ledger.add("skipped", [float(skipped)])

    def _record(self, statistics: dict[str, Tensor], ranks: Ranks) -> None:
        ledger, updates = self.ledger, self.ledger.record.updates
        for name, value in statistics.items():
            self._unrecorded[name].append(value)
        if updates < ledger.next_stop:
            return
        for name, values in self._unrecorded.items():
            ledger.add(name, ranks.average(torch.stack(values).to(self.parts.dtype)).tolist())
        self._unrecorded.clear()
        flat = torch.cat([value.detach().flatten() for value in self.parts.parameters()]).cpu()
        total, count = self._iterates = self._iterates[0] + flat, self._iterates[1] + 1
        if updates >= ledger.schedule.window_end:
            ledger.close_window(total / count, updates - self._window_start)
            ledger.record.converged = ledger.schedule.converged
            self._iterates, self._window_start = (0.0, 0), updates
        if updates >= ledger.next_entry:
            ledger.extend_history()

    def settle_statistics(self, loader: Any) -> None:
        """Only if the loader's rows are the training set, which may otherwise be a small sample of them."""
        source, rows = getattr(loader, "dataset", None), self.dataset.train
        if isinstance(source, Sized) and len(source) == rows.count:
            average_statistics(self.parts, rows, self.parts.noise(self.options.seed, "statistics"))

    def follow(self) -> None:
        """Bring the rows and the chains to wherever the parameters have been moved."""
        parameter = next(self.parts.parameters())
        if (place := (parameter.device, parameter.dtype)) == self._place:
            return
        if parameter.dtype not in (torch.float32, torch.float64):
            raise InclusiveVIError(
                f"The parameters are in {parameter.dtype}, too coarse to compare draws by their densities. "
                "Use precision='bf16-mixed' or '16-mixed'."
            )
        self._place, self.parts.dtype = place, parameter.dtype
        for rows in filter(None, (self.dataset.train, self.dataset.test)):
            rows.device, rows.dtype = place
        self.parts.other_modes = [
            (centre.to(*place), factor.to(*place)) for centre, factor in self.parts.other_modes
        ]
        for values in self._unrecorded.values():
            values[:] = [value.to(*place) for value in values]
        self.feed.forget_rows()
        self.chains.follow()

    def snapshot(self) -> Fit:
        """At the present parameters, not yet corrected. It shares the modules that are being trained."""
        self.follow()
        options = self.options
        return make_fit(self.parts, self.dataset, self.ledger.record, options.seed, options.correction)

    def frozen(self) -> Fit:
        """The same with copies in evaluation mode, which further training leaves alone."""
        self.follow()
        model, options = self.parts.target.model, self.options
        parts = copy.deepcopy(self.parts, {id(model): own_copy(model)}).eval()
        dataset = copy.copy(self.dataset)
        dataset.train, dataset.test = (
            copy.copy(dataset.train),
            copy.copy(dataset.test),
        )  # they stay on this device
        return make_fit(parts, dataset, copy.deepcopy(self.ledger.record), options.seed, options.correction)

    def is_as(self, frozen: Fit) -> bool:
        """Whether nothing has been learned, or moved, since that copy was made."""
        self.follow()
        now, then = self.parts.state_dict(), frozen.approximation.state_dict()
        return (frozen.approximation.device, frozen.approximation.dtype) == self._place and all(
            torch.equal(value, then[name]) for name, value in now.items() if isinstance(value, Tensor)
        )

    def held_out_loaders(self) -> list[DataLoader]:
        rows = self.dataset.test
        return [] if rows is None else [loader_of(rows, Fit.chunk_rows)]

    def evaluated(self, given: Any) -> Batch:
        self.follow()
        return self.feed.conformed(given)

    def progress(self) -> dict[str, Any]:
        """All but the parameters and the chains."""
        return self.ledger.state_dict() | {
            "training": asdict(self.ledger.record),
            "unrecorded": {name: list(values) for name, values in self._unrecorded.items()},
            "iterates": self._iterates,
            "window_start": self._window_start,
        }

    def load_progress(self, state: dict[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.ledger.load_state_dict(state, TrainingRecord(**state["training"]), "cpu")
        self._unrecorded.clear()
        for name, values in state["unrecorded"].items():
            self._unrecorded[name] = [value.to(self.parts.device) for value in values]
        (total, count), self._window_start = state["iterates"], state["window_start"]
        self._iterates = total.cpu() if count else total, count
