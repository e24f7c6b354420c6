"""Step decay, iterate averaging and stopping, from how a run behaves rather than from its length."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.training.options import FitOptions

_DECAY, _LAST_STAGE = 0.3, 2
_NEGLIGIBLE_DRIFT = 0.2
_NEGLIGIBLE_NATS = 0.02  # absolute, since a relative change means nothing where log Z is near zero


@dataclass
class Moments:
    """A running count and mean, with sums of squared deviations and of squared jumps between values."""

    count: int = 0
    mean: float = 0.0
    scatter: float = 0.0
    jumps: float = 0.0
    last: float = 0.0

    def add(self, values: list[float], *, with_spread: bool = True) -> None:
        """One at a time, so that the rounding is the same wherever a run was cut."""
        count, mean = self.count, self.mean
        for value in values:
            count, change = count + 1, value - mean
            mean += change / count
            if with_spread:
                self.jumps += (value - self.last) * (value - self.last) if count > 1 else 0.0
                self.scatter, self.last = self.scatter + change * (value - mean), value
        self.count, self.mean = count, mean

    @property
    def variance_of_mean(self) -> float:
        """Allowing for autocorrelation as in an AR(1) series, but not so much that a trend passes for noise."""
        memory = 4 * self.scatter / self.jumps - 1 if self.jumps else 1.0
        return self.scatter / max(self.count * (self.count - 1), 1) * max(1.0, min(memory, self.count / 5))


class Schedule:
    """Cuts a run into windows, each `patience` updates or a fifth of the run so far, whichever is longer.

    When two windows look alike the step size falls, twice in all. Windows are then averaged until the
    average's standard error, as a root mean square over parameters, is under the tolerance.
    """

    _STATE = (
        "stage",
        "window_end",
        "level",
        "last_mean",
        "average",
        "averaged",
        "scatter",
        "degrees",
        "converged",
    )

    def __init__(self, options: FitOptions, rate: float, patience: int, size: int = 0) -> None:
        # Thousands of coordinates can each creep for ever, and add up to a few nats that change nothing.
        self.negligible = max(_NEGLIGIBLE_NATS, 0.004 * (size - 100))
        self.options, self.first_rate, self.patience = options, rate, patience
        self.window_end = patience
        self.restart()

    def restart(self) -> None:
        self.stage, self.converged = 0, False
        self.level: tuple[float, float] | None = None
        self.last_mean: Tensor | None = None
        self._forget_average()

    def _forget_average(self) -> None:
        self.average: Tensor | None = None
        self.averaged, self.scatter, self.degrees = 0, 0.0, 0

    @property
    def rate(self) -> float:
        return self.first_rate * (_DECAY**self.stage if self.options.decay else 1.0)

    def share(self, spent: float) -> float:
        """Of the first step size, once this much is `spent` of a limit at which it must have fallen to zero."""
        cosine = (1 + math.cos(math.pi * min(spent, 1))) / 2
        return min(cosine, self.rate / self.first_rate) if self.options.stop else cosine

    def estimate(self, parameters: Tensor, window_mean: Tensor, window_count: int) -> Tensor:
        """The best parameters so far, given the latest ones and the mean of the open window."""
        if not self.options.average:
            return parameters
        if self.average is not None:
            return self.average.lerp(window_mean, window_count / (self.averaged + window_count))
        return window_mean if window_count >= self.patience else parameters

    def close_window(self, watched: Moments, window_mean: Tensor, length: int) -> None:
        change = self._change(watched, window_mean, length)
        settling = self.stage == _LAST_STAGE
        # Only a gross change throws an average away.
        if change > (2.0 if settling else 1.0):
            self._forget_average()
            self.converged = False
        elif settling:
            self._extend_average(window_mean, length)
        else:
            self.stage += 1
        self.level, self.last_mean = (watched.mean, watched.variance_of_mean), window_mean
        self.window_end += max(self.patience, self.window_end // 5)

    def _change(self, watched: Moments, window_mean: Tensor, length: int) -> float:
        """How much this window differs from the last, where 1 is the most that noise would explain."""
        if self.level is None or self.last_mean is None:
            return math.inf
        drift = float((window_mean - self.last_mean).abs().max())
        # More than a random walk or a few wild gradients explain: some parameter moved one way all along.
        if drift > max(_NEGLIGIBLE_DRIFT, self.rate * max(0.3 * length, 5 * length**0.5)):
            return math.inf
        error = (watched.variance_of_mean + self.level[1]) ** 0.5
        return abs(watched.mean - self.level[0]) / max(self.negligible, 2.5 * error)

    def _extend_average(self, window_mean: Tensor, length: int) -> None:
        if self.average is None:
            self.average, self.averaged = window_mean, length
            return
        share = length / (self.averaged + length)
        self.scatter += float((window_mean - self.average).square().mean()) * self.averaged * share
        self.degrees += 1
        self.average, self.averaged = self.average.lerp(window_mean, share), self.averaged + length
        error = (self.scatter / self.degrees / self.averaged) ** 0.5
        self.converged = self.degrees * window_mean.numel() >= 16 and error < self.options.tolerance

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._STATE}

    def load_state_dict(self, state: dict[str, Any], device: torch.device) -> None:
        for name in self._STATE:
            setattr(self, name, state[name].to(device) if isinstance(state[name], Tensor) else state[name])
