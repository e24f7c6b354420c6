"""Reading tables and turning them into tensors. Importing this loads neither pandas nor scikit-learn."""

from inclusive_vi.data.indexed import Indexed
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.grouping import Groups
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.long_series import Sequences
from inclusive_vi.data.preprocessing.point_pattern import PointPattern
from inclusive_vi.data.preprocessing.series import Series
from inclusive_vi.data.preprocessing.tabular import Tabular
from inclusive_vi.data.reading.columns import find_column, numbers
from inclusive_vi.data.simulations import Simulations
from inclusive_vi.data.table import Table

__all__ = [
    "Design",
    "Groups",
    "Indexed",
    "Layout",
    "PointPattern",
    "Sequences",
    "Series",
    "Simulations",
    "Table",
    "Tabular",
    "find_column",
    "numbers",
]
