"""How a table becomes tensors."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from inclusive_vi.component import Component
from inclusive_vi.modelling.rows import Batch

if TYPE_CHECKING:
    from pandas import DataFrame


class Layout(Component):
    """Preprocessing that is fitted on training rows, stored in checkpoints and applied to new rows.

    A subclass defines `fit` and `transform`, and adds what else it learns to `stored`. Frames arrive
    with trimmed text, NaN in missing cells and the file's row numbers as their index. Read them with
    `inclusive_vi.data.columns` and `inclusive_vi.data.dates`, whose errors name the cell.

    Attributes:
        exchangeable: Whether rows may be held out at random and read in chunks.
        by: The column whose rows make one unit, if several do. Units are then held out whole.
        stored: The attributes that make up the fitted state: plain data and tensors only.
        labels: Names along a tensor's axis or of its codes, as in `Schema`.
        inputs: The columns that new rows need.
        feature_centre, feature_scale: "x" is `(original - centre) / scale`. None if it is as given.
        target_centre, target_scale: The same for "y".
    """

    exchangeable: ClassVar[bool] = True
    by: str | None = None
    stored: ClassVar[tuple[str, ...]] = (
        "labels",
        "inputs",
        "feature_centre",
        "feature_scale",
        "target_centre",
        "target_scale",
    )

    def __init__(self) -> None:
        self.labels: dict[str, list[str]] = {}
        self.inputs: list[str] = []
        self.feature_centre: Tensor | None = None
        self.feature_scale: Tensor | None = None
        self.target_centre = 0.0
        self.target_scale = 1.0

    def fit(self, frame: DataFrame) -> list[str]:
        """Learn from the training rows. Returns notes for the user."""
        raise NotImplementedError

    def admit(self, frame: DataFrame) -> tuple[DataFrame, list[str]]:
        """The usable training or held-out rows, and notes. Called after `fit`, never on new rows."""
        return frame, []

    def transform(self, frame: DataFrame) -> Batch:
        """Tensors in float64, or int64 for codes. New rows need not have the target."""
        raise NotImplementedError

    def identify(self, frame: DataFrame) -> DataFrame:
        """The columns to copy in front of predictions."""
        return frame.iloc[:, :0]

    def column_orders(self) -> list[list[str]]:
        """What the columns of a bare array of new rows may be. The first of the array's width is taken."""
        return [self.inputs]

    def original_coefficients(self, slopes: Tensor, intercept: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Slopes (..., features) and intercepts (...) of a linear predictor, in the table's own units."""
        slopes = slopes * self.target_scale
        shift = slopes.new_zeros(slopes.shape[:-1])
        if self.feature_centre is not None and self.feature_scale is not None:
            slopes = slopes / self.feature_scale.to(slopes)
            shift = slopes @ self.feature_centre.to(slopes)
        return slopes, intercept * self.target_scale + self.target_centre - shift

    def state_dict(self) -> dict[str, Any]:
        return {name: copy.deepcopy(getattr(self, name)) for name in self.stored}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.stored:
            if name in state:  # a file from an earlier release leaves later attributes at their defaults
                setattr(self, name, copy.deepcopy(state[name]))
