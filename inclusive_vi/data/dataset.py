"""Training and held-out rows, with the preprocessing that made them."""

from dataclasses import dataclass, field

from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.modelling.rows import Rows, Schema


@dataclass
class Dataset:
    train: Rows = field(default_factory=Rows)
    test: Rows | None = None
    layout: Layout | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def schema(self) -> Schema:
        return self.train.schema(self.layout.labels if self.layout else None)
