"""Training and held-out rows, with the preprocessing that made them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from inclusive_vi.models.rows import Rows, Schema

if TYPE_CHECKING:
    from inclusive_vi.data.layout import Layout


@dataclass
class Dataset:
    train: Rows = field(default_factory=Rows)
    test: Rows | None = None
    layout: "Layout | None" = None
    notes: list[str] = field(default_factory=list)

    @property
    def schema(self) -> Schema:
        return self.train.schema(self.layout.labels if self.layout else None)
