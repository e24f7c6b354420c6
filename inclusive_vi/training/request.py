"""What the user named, for a fit that is put together later."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.torch_rows import first_rows, is_stream
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.storage.matching import TracedDataset, traced
from inclusive_vi.training.options import FitOptions


@dataclass
class Request:
    """For a `VariationalModule` it may be incomplete: a checkpoint or a DataModule then has the rest."""

    model: Any
    data: Any
    family: Family | str | None
    objective: Objective | str | None
    options: FitOptions

    @property
    def rows(self) -> Any:
        """The data or, of a stream, its start."""
        if not is_stream(self.data):
            return self.data
        rows = first_rows(self.data)
        rows.repeatable = False
        return Dataset(
            rows, notes=[f"The checks and the evidence are of the stream's first {rows.count:,} rows."]
        )

    @cached_property
    def dataset(self) -> TracedDataset:
        return traced(self.rows, self.model)

    @property
    def is_complete(self) -> bool:
        model = self.model
        if not isinstance(model, Model):
            return False
        reads_rows = model.sequential or model.defines("log_likelihood") or model.defines("predictive")
        return self.data is not None or not reads_rows
