"""Reading tables and turning them into tensors. Importing this loads neither pandas nor scikit-learn."""

from inclusive_vi.data.columns import find_column, numbers
from inclusive_vi.data.layout import Layout
from inclusive_vi.data.point_pattern import PointPattern
from inclusive_vi.data.series import Series
from inclusive_vi.data.table import Table
from inclusive_vi.data.tabular import Tabular

__all__ = ["Layout", "PointPattern", "Series", "Table", "Tabular", "find_column", "numbers"]
