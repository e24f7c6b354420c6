"""A config's `data` section: a table, or a simulator."""

import dataclasses
from dataclasses import dataclass

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.simulations import Simulations
from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.lightning.settings import find_function


@dataclass(eq=False)
class DataSettings(Table):
    """A table of data, one row per observation, or else simulations.

    Args:
        draw: Train on simulations, in place of a table: a function as my_file.draw, from a count to a dict of
            latents and a dict of rows.
        count: Simulate only so many, once. By default every batch is fresh.
    """

    draw: str | None = None
    count: int | None = None

    def load(self) -> Dataset:
        if self.draw is None:
            if self.count is not None:
                raise InclusiveVIError(
                    "data.count is a number of simulations. Set data.draw too, or remove it."
                )
            return super().load()
        for field in dataclasses.fields(Table):
            if getattr(self, field.name) != field.default:
                raise InclusiveVIError(
                    f"data.draw trains on simulations, so data.{field.name} has no use. Remove one of the two. "
                    "Observed rows are for predict."
                )
        return Simulations(find_function("data.draw", self.draw), self.count).load()
