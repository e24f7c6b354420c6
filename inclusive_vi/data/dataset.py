"""Training and held-out rows, with the preprocessing that made them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.modelling.rows import Rows, Schema

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class Dataset:
    train: Rows = field(default_factory=Rows)
    test: Rows | None = None
    layout: Layout | None = None
    notes: list[str] = field(default_factory=list)
    #: The training rows as the table had them, shuffled; of a large table, some. They are not stored.
    examples: DataFrame | None = None

    @property
    def schema(self) -> Schema:
        return self.train.schema(self.layout.labels if self.layout else None)
