"""Lending the compiled density on all rows to an update that is not compiled as a whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import torch

from inclusive_vi.compiling.compiled_rows import CompiledRows
from inclusive_vi.compiling.on_demand import KnownGradient
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.msc import MSC


class Shortcut:
    """It is used from the first update of every sitting or not at all, so that resuming stays exact."""

    def __init__(self, approximation: Approximation, rows: Rows) -> None:
        self.parts, self.rows, target = approximation, rows, approximation.target
        fixed = (
            target.structure.all_shared and not target.learns and approximation.objective.batch_size is None
        )
        self.wanted = fixed and isinstance(approximation.objective, MSC)

    @cached_property
    @torch.no_grad()
    def _compiled(self) -> CompiledRows | None:
        points = self.parts.family().sample(
            self.parts.noise("shortcut").normal((3, self.parts.family.noise_size))
        )
        return FullDensity(self.parts.target, self.rows).compile(points)

    @contextmanager
    def taken(self) -> Iterator[None]:
        target, compiled = self.parts.target, self._compiled if self.wanted else None

        target.shortcut = (lambda points: KnownGradient.apply(points, compiled)) if compiled else None
        try:
            yield
        finally:
            target.shortcut = None
