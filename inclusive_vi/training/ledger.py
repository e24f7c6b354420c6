"""What is kept of the updates' statistics: the history for the report, and the windows that judge progress."""

import math
from collections import defaultdict
from dataclasses import asdict
from typing import Any

from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import TrainingRecord
from inclusive_vi.training.schedule import Moments, Schedule

_LONGEST_STRETCH, _LONGEST_HISTORY = 2000, 1000
_MOST_SKIPPED = 0.5


class Ledger:
    """The caller counts `record.updates`, and calls `add` no later than at `next_stop`."""

    def __init__(self, objective: Objective, schedule: Schedule, record: TrainingRecord) -> None:
        self.objective, self.schedule, self.record = objective, schedule, record
        self.window: dict[str, Moments] = defaultdict(Moments)
        self.recent: dict[str, Moments] = defaultdict(Moments)  # since the last entry of the history
        self.next_entry = self._entry_after(0)

    @property
    def next_stop(self) -> int:
        return min(self.schedule.window_end, self.next_entry)

    def add(self, name: str, values: list[float]) -> list[float]:
        """One statistic of several updates. It returns the values that are finite."""
        finite = list(filter(math.isfinite, values))
        self.window[name].add(finite, with_spread=name == self.objective.watched)
        self.recent[name].add(finite, with_spread=False)
        self.record.skipped += round(sum(finite)) if name == "skipped" else 0
        return finite

    def close_window(self, mean_parameters: Tensor, length: int) -> bool:
        """Whether the objective has changed course."""
        statistics = _means(self.window)
        if statistics.get("skipped", 0.0) > _MOST_SKIPPED:
            raise InclusiveVIError(
                f"{statistics['skipped']:.0%} of the updates before update {self.record.updates:,} were not "
                "finite, and were skipped. If the density is NaN or infinite at some draws, give each latent its "
                "support, or use MSC, which rejects them. If only its gradient is, look for a NaN that torch.where "
                "hides. Otherwise lower learning_rate (and a DAIS step size)."
            )
        self.schedule.close_window(self.window[self.objective.watched], mean_parameters, length)
        self.window.clear()
        if self.record.updates <= self.objective.opening:
            self.schedule.restart()
        if note := self.objective.review(statistics):
            logger.info(note)
            self.record.notes.append(note)
            self.schedule.restart()
        return bool(note)

    def extend_history(self) -> None:
        history, updates = self.record.history, self.record.updates
        if len(history) >= _LONGEST_HISTORY:
            del history[1::2]
        history.append({"update": updates, **_means(self.recent)})
        self.recent.clear()
        if updates == self.next_entry:
            self.next_entry = self._entry_after(updates)

    def _entry_after(self, update: int) -> int:
        """Entries of the history thin out as a run grows, wherever it was cut."""
        return update + min(_LONGEST_STRETCH, max(10, self.schedule.patience // 5, update // 25))

    def state_dict(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule.state_dict(),
            "window": {name: asdict(moments) for name, moments in self.window.items()},
            "recent": {name: asdict(moments) for name, moments in self.recent.items()},
            "next_entry": self.next_entry,
        }

    def load_state_dict(self, state: dict[str, Any], record: TrainingRecord, device: Any) -> None:
        self.record, self.next_entry = record, state["next_entry"]
        self.schedule.load_state_dict(state["schedule"], device)
        for own, stored in ((self.window, state["window"]), (self.recent, state["recent"])):
            own.clear()
            own.update({name: Moments(**moments) for name, moments in stored.items()})


def _means(totals: dict[str, Moments]) -> dict[str, float]:
    return {name: moments.mean for name, moments in totals.items() if moments.count}
