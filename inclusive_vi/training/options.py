"""The choices about a fit beyond its model, family and objective."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import torch

from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice

OptimizerFactory = Callable[[Iterable[torch.Tensor]], torch.optim.Optimizer]


@dataclass(frozen=True)
class FitOptions:
    """`ivi.fit` documents each of these."""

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

    def __post_init__(self) -> None:
        require_at_least(0, seed=self.seed, max_steps=self.max_steps)
        require_at_least(2, patience=self.patience)
        require_choice("correction", self.correction, ("auto", "imh", "hmc", "none"))
        if not isinstance(self.compile, bool):
            require_choice("compile", self.compile, ("auto",))
        if self.dtype is not None:
            require_choice("dtype", self.dtype, ("float32", "float64"))
        for name in ("learning_rate", "tolerance", "max_correction_seconds"):
            value = getattr(self, name)
            if value is not None and not 0 < value < float("inf"):
                raise InclusiveVIError(f"{name} must be a positive number, not {value!r}.")
