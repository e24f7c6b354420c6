"""What the user named, for a fit that is put together later."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.torch_rows import first_rows, is_stream
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.storage.matching import TracedDataset, as_resumed, traced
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

    def read_as_in(self, record: dict[str, Any]) -> bool:
        """Make `dataset` what the run of this record read. It returns whether that is another reading."""
        fresh = None
        with suppress(InclusiveVIError):  # unless the stored layout reads it, `dataset` raises this again
            fresh = self.dataset
        stored = as_resumed(self.data, fresh, record, self.model)
        if stored is not None:
            self.dataset = stored
        return stored is not fresh

    @property
    def is_complete(self) -> bool:
        model = self.model
        if not isinstance(model, Model):
            return False
        reads_rows = model.sequential or model.defines("log_likelihood") or model.defines("predictive")
        return self.data is not None or not reads_rows
