"""What every trainer keeps of a fit in progress: its batches, chains, schedule and statistics."""

import math
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.structures.by_structure import make_fit
from inclusive_vi.training.chains import Chains
from inclusive_vi.training.feed import Feed
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.schedule import Moments, Schedule
from inclusive_vi.training.update import Group

_LONGEST_STRETCH, _LONGEST_HISTORY = 2000, 1000
_MOST_SKIPPED = 0.5
_SHORT_START = "The time limit ended the warm start early, so its search may have missed other modes."
_DEPARTURE = "The objective is not the model's own:"


class Training:
    """A subclass makes the updates. It counts and `observe`s each, and calls `take_stock` by `next_stop`."""

    def __init__(
        self, approximation: Approximation, dataset: Dataset, options: FitOptions, ranks: Ranks | None = None
    ) -> None:
        self.approximation, self.dataset, self.options = approximation, dataset, options
        self.ranks = ranks or Ranks()
        self.record = TrainingRecord(notes=list(dataset.notes))
        self.out_of_time = False
        self._pending: dict[str, list[Tensor]] = defaultdict(list)  # still on the device
        self._window: dict[str, Moments] = defaultdict(Moments)
        self._recent: dict[str, Moments] = defaultdict(Moments)  # since the last entry of the history
        self._unread: dict[str, Moments] = defaultdict(Moments)
        self.prepare()

    def prepare(self) -> None:
        """Make all that depends on the family, which the warm start or a checkpoint may replace."""
        parts, options = self.approximation, self.options
        patience = options.patience or parts.objective.patience(parts.target, parts.family)
        rate = options.learning_rate or parts.objective.learning_rate or parts.family.learning_rate
        self.schedule = Schedule(options, rate, patience, parts.target.shared_space.size)
        self.feed = Feed(parts, self.dataset.train, options.seed, self.ranks)
        self.chains = Chains(parts, self.feed.indexed)
        self.next_entry = self._entry_after(0)

    @property
    def updates(self) -> int:
        return self.record.updates

    @property
    def settled(self) -> bool:
        return self.options.stop and self.schedule.converged

    @property
    def next_stop(self) -> int:
        return min(self.schedule.window_end, self.next_entry)

    @property
    def overdue(self) -> bool:
        """Whether a time limit asks for `take_stock` at once. Several processes must wait, to agree."""
        return self.ranks.size == 1 and bool(progress.cut_short())

    def note_short_start(self) -> None:
        """Call it after the warm start."""
        if self.options.warm_start and progress.cut_short():
            warn(_SHORT_START)
            self.record.notes.append(_SHORT_START)

    def observe(self, statistics: Group) -> None:
        """Those of one update, or vectors for several. Nothing waits for the device."""
        for name, value in statistics.items():
            self._pending[name].append(value)

    def tally(self, name: str, values: list[float]) -> None:
        """One statistic that is on the host already, and the same on every process."""
        finite = list(filter(math.isfinite, values))
        self._window[name].add(finite, with_spread=name == self.approximation.objective.watched)
        for totals in (self._recent, self._unread):
            totals[name].add(finite, with_spread=False)
        self.record.skipped += round(sum(finite)) if name == "skipped" else 0

    def read_means(self) -> dict[str, float]:
        """The mean statistics since the last call."""
        means, self._unread = _means(self._unread), defaultdict(Moments)
        return means

    def take_stock(self) -> None:
        """Fetch the statistics, and close a window if it is full. Every process must call it."""
        parts = self.approximation
        vectors = [torch.hstack(values).to(parts.dtype) for values in self._pending.values()]
        vectors.append(vectors[0].new_full((1,), bool(progress.cut_short())))
        *pieces, late = self.ranks.average(torch.cat(vectors)).cpu().split(list(map(len, vectors)))
        self.out_of_time = bool(late)
        for name, piece in zip(self._pending, pieces, strict=True):
            self.tally(name, piece.tolist())
        self._pending.clear()
        if self.updates >= self.schedule.window_end:
            self.close_window()
        if self.updates >= self.next_entry or self.finished:
            if len(self.record.history) >= _LONGEST_HISTORY:
                del self.record.history[1::2]
            self.record.history.append({"update": self.updates, **_means(self._recent)})
            self._recent.clear()
        if self.updates >= self.next_entry:
            self.next_entry = self._entry_after(self.updates)

    @property
    def finished(self) -> bool:
        return self.settled or self.out_of_time

    def window_mean(self) -> tuple[Tensor, int]:
        """The mean of the parameters over the open window, as one vector, and how many updates that has."""
        raise NotImplementedError

    def close_window(self) -> bool:
        """Judge progress, and let the objective review it. It returns whether the objective changed course."""
        objective, statistics = self.approximation.objective, _means(self._window)
        if statistics.get("skipped", 0.0) > _MOST_SKIPPED:
            other = "" if isinstance(objective, MSC) else ", or use MSC, which rejects them"
            raise InclusiveVIError(
                f"{statistics['skipped']:.0%} of the updates before update {self.updates:,} were not "
                "finite, and were skipped. If the density is NaN or infinite at some draws, give each latent its "
                f"support{other}. If only its gradient is, look for a NaN that torch.where "
                "hides. Otherwise lower learning_rate (and a DAIS step size)."
            )
        self.schedule.close_window(self._window[objective.watched], *self.window_mean())
        self._window.clear()
        if note := objective.review(statistics):
            logger.info(note)
            self.record.notes.append(note)
            self.feed.reset()
        if note or self.updates <= objective.warm_up:
            self.schedule.restart()
        return bool(note)

    def refresh(self) -> None:
        parts = self.approximation
        noise = parts.noise(self.options.seed, "refresh", self.updates)
        parts.objective.refresh(parts.target, parts.family, self.dataset.train, self.schedule.rate, noise)

    def _entry_after(self, update: int) -> int:
        """Entries of the history thin out as a run grows, wherever it was cut."""
        return update + min(_LONGEST_STRETCH, max(10, self.schedule.patience // 5, update // 25))

    def current(self) -> Fit:
        """The fit as it stands, not yet corrected. It shares the modules that are being trained."""
        parts, record = self.approximation, self.record
        record.converged = self.schedule.converged
        record.notes = [note for note in record.notes if not note.startswith(_DEPARTURE)]
        if departures := self.departures():
            record.notes.append(
                f"{_DEPARTURE} training used {' and '.join(departures)}. So q need not be the posterior, nor "
                "learned parameters the most likely ones. The checks are of the model at those parameters."
            )
        return make_fit(parts, self.dataset, record, self.options.seed, self.options.correction)

    def departures(self) -> list[str]:
        return self.approximation.objective.departures(self.updates)

    def progress(self) -> dict[str, Any]:
        """What resuming needs, but for the record, the parameters, the optimiser and the chains."""
        return {
            "schedule": self.schedule.state_dict(),
            "window": {name: asdict(moments) for name, moments in self._window.items()},
            "recent": {name: asdict(moments) for name, moments in self._recent.items()},
            "next_entry": self.next_entry,
        }

    def load_progress(self, state: dict[str, Any], record: dict[str, Any], device: torch.device) -> None:
        self.record, self.next_entry = TrainingRecord(**record), state["next_entry"]
        self.schedule.load_state_dict(state["schedule"], device)
        self._window, self._recent = (
            defaultdict(Moments, {name: Moments(**moments) for name, moments in state[key].items()})
            for key in ("window", "recent")
        )


def conclude(fit: Fit) -> None:
    """Correct and diagnose, and score the held-out rows."""
    fit.analyse()
    own = fit.results.get("metrics", {})
    if fit.dataset.test is not None and "test_log_likelihood" not in own:
        from inclusive_vi.posterior.held_out_metrics import held_out_metrics  # slow to import

        fit.results["metrics"] = held_out_metrics(fit) | own


def _means(totals: dict[str, Moments]) -> dict[str, float]:
    return {name: moments.mean for name, moments in totals.items() if moments.count}
