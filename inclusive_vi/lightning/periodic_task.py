"""When a run stops updating to log, validate or save. None of it changes the result."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class PeriodicTask:
    """Work that is due every so many updates, or else as often as keeps it a small share of the run.

    Args:
        every: The interval in updates, if the user chose one.
        share: Otherwise, the most of the run's time that it may take,
        seconds: the least time between two rounds,
        growth: and the least factor by which the run must have grown.
    """

    def __init__(
        self, every: int | None = None, *, share: float = 0.02, seconds: float = 0.0, growth: float = 1.0
    ) -> None:
        self.every, self.share, self.seconds, self.growth = every, share, seconds, growth
        self.done_at, self._ready_at = 0, time.monotonic() + seconds

    def next_stop(self, updates: int) -> float:
        return (updates // self.every + 1) * self.every if self.every else math.inf

    def due(self, updates: int) -> bool:
        if self.every:
            return updates % self.every == 0
        return updates >= self.growth * self.done_at and time.monotonic() >= self._ready_at

    @contextmanager
    def doing(self, updates: int) -> Iterator[None]:
        start = time.monotonic()
        yield
        end = time.monotonic()
        self.done_at, self._ready_at = updates, end + max(self.seconds, (end - start) / self.share)
