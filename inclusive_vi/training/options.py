"""The choices about a fit beyond its model, family and objective."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch

from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice

OptimizerFactory = Callable[[Iterable[torch.Tensor]], torch.optim.Optimizer]


@dataclass(frozen=True)
class FitOptions:
    """What is fitted, and how.

    Args:
        learning_rate: The first step size. By default the objective's or the family's.
        optimizer: A torch.optim class. By default a built-in Adam, which is faster.
        warm_start: Find and whiten the posterior before training.
        decay: Lower the step size when progress levels off.
        average: Average the late iterates.
        stop: End training once q has settled.
        patience: The fewest updates over which progress is judged. By default set by the objective.
        tolerance: The standard error of the averaged parameters at which q has settled.
        correction: imh, hmc, auto for the first and then if need be the second, or none.
        compile: true, false, or auto to compile the update when the run is long enough to repay it.
        dtype: float32 or float64. By default float64, and float32 where latents are per-row.
        start_from: An earlier run, whose q and parameters to begin from.
        max_correction_seconds: End the correction after so long.
        max_seconds: A time limit for the fit. Training gets half at most.
    """

    seed: int = 0
    max_steps: int | None = None
    learning_rate: float | None = None
    optimizer: OptimizerFactory | None = None
    warm_start: bool = True
    decay: bool = True
    average: bool = True
    stop: bool = True
    patience: int | None = None
    tolerance: float = 0.02
    correction: Literal["auto", "imh", "hmc", "none"] = "auto"
    compile: bool | Literal["auto"] = "auto"
    dtype: Literal["float32", "float64"] | None = None
    start_from: Any = None
    max_correction_seconds: float | None = None
    max_seconds: float | None = None
    max_epochs: int | None = None

    def __post_init__(self) -> None:
        require_at_least(0, seed=self.seed, max_steps=self.max_steps)
        require_at_least(2, patience=self.patience)
        require_choice("correction", self.correction, ("auto", "imh", "hmc", "none"))
        if not isinstance(self.compile, bool):
            require_choice("compile", self.compile, ("auto",))
        if self.dtype is not None:
            require_choice("dtype", self.dtype, ("float32", "float64"))
        for name in ("learning_rate", "tolerance", "max_correction_seconds", "max_seconds"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise InclusiveVIError(f"{name} must be a positive number, not {value!r}.")

    @property
    def training_seconds(self) -> float:
        return (self.max_seconds or math.inf) / 2

    def correction_seconds(self, began: float) -> float:
        """`began` is when the fit did, by `time.monotonic`."""
        left = (self.max_seconds or math.inf) - (time.monotonic() - began)
        return min(left, self.max_correction_seconds or math.inf)
