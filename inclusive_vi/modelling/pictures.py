"""What a model wants shown, as plain numbers. The report draws it and writes its table."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class Bands:
    """Curves with intervals, one panel each. `low`, `middle` and `high` are (panels, positions)."""

    name: str
    title: str
    panels: list[str]
    positions: list[str] | list[float]
    low: Tensor
    middle: Tensor
    high: Tensor


@dataclass
class Maps:
    """Values on a grid, one panel each: (panels, y, x). `extent` is (left, right, bottom, top)."""

    name: str
    title: str
    panels: list[str]
    values: Tensor
    extent: tuple[float, float, float, float]


@dataclass
class Images:
    """Grey images with values in [0, 1]: (images, height, width)."""

    name: str
    title: str
    values: Tensor


Picture = Bands | Maps | Images
