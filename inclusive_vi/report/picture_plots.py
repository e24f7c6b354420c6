"""A model's own pictures, as figures and as tables."""

import math
from functools import singledispatch

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.pictures import Bands, Images, Maps, Picture
from inclusive_vi.report.canvas import BLUE, PALE_BLUE, WIDTH, Canvas, canvas, literal, panels, tidy

_MOST_PANELS, _MOST_IMAGES, _MOST_VECTOR_POINTS = 24, 200, 1000


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _titled(figure: Canvas, title: str, shown: int, count: int) -> Canvas:
    part = f" (the first {shown} of {count:,})" if shown < count else ""
    figure.suptitle(literal(title, 100) + part, fontsize=10.5)
    return figure


@singledispatch
def picture_figure(picture: Picture) -> Canvas:
    raise InclusiveVIError(f"pictures must return Bands, Maps or Images, not {type(picture).__name__}.")


@picture_figure.register
def _bands(picture: Bands) -> Canvas:
    shown = min(len(picture.panels), _MOST_PANELS)
    columns = 1 if shown <= 4 else 2 if shown <= 10 else 3
    figure = canvas(0.7 + (2.4 if shown == 1 else 1.3) * math.ceil(shown / columns))
    curves = zip(picture.panels, *map(_array, (picture.low, picture.middle, picture.high)), strict=True)
    for axes, (name, low, middle, high) in zip(panels(figure, shown, columns), curves, strict=False):
        across = _place(tidy(axes, name), picture.positions, max(3, 6 // columns))
        dense = len(across) > _MOST_VECTOR_POINTS
        axes.fill_between(across, low, high, color=PALE_BLUE, linewidth=0, rasterized=dense)
        axes.plot(across, middle, "o" if len(across) == 1 else "-", color=BLUE, linewidth=1, rasterized=dense)
        axes.margins(x=0)
    return _titled(figure, picture.title, shown, len(picture.panels))


def _place(axes: Axes, positions: list[str] | list[float], ticks: int) -> np.ndarray:
    """Numbers stand where they fall; dates and other names are evenly spaced, and a few are written out."""
    if not isinstance(positions[0], str):
        return np.asarray(positions, dtype=float)
    marked = np.unique(np.linspace(0, len(positions) - 1, ticks).round().astype(int))
    axes.set_xticks(marked, [literal(positions[index], 20) for index in marked])
    return np.arange(len(positions))


@picture_figure.register
def _maps(picture: Maps) -> Canvas:
    shown = min(len(picture.panels), _MOST_PANELS)
    columns = min(shown, 2)
    left, right, bottom, top = picture.extent
    ratio = abs((top - bottom) / (right - left))
    figure = canvas(0.5 + math.ceil(shown / columns) * (0.5 + 2.7 * min(max(ratio, 0.4), 1.4)))
    maps = zip(picture.panels, _array(picture.values), strict=True)
    for axes, (name, values) in zip(panels(figure, shown, columns), maps, strict=False):
        aspect = "equal" if 0.25 < ratio < 4 else "auto"
        image = tidy(axes, name).imshow(values, origin="lower", extent=picture.extent, aspect=aspect)  # type: ignore[arg-type]
        figure.colorbar(image, ax=axes, shrink=0.85).ax.tick_params(labelsize=8.5)
    return _titled(figure, picture.title, shown, len(picture.panels))


@picture_figure.register
def _images(picture: Images) -> Canvas:
    """One mosaic, since each further set of axes costs as much as the whole figure."""
    images = _array(picture.values[:_MOST_IMAGES])
    count, height, width = images.shape
    columns = math.ceil(count / math.ceil(count / (10 if count <= 100 else 20)))
    rows = math.ceil(count / columns)
    cells = np.full((rows * columns, height + 1, width + 1), np.nan)
    cells[:count, :height, :width] = images
    mosaic = (
        cells.reshape(rows, columns, height + 1, width + 1).swapaxes(1, 2).reshape(rows * (height + 1), -1)
    )
    figure = canvas(0.5 + min(max(min(WIDTH, 0.8 * columns) * len(mosaic) / mosaic.shape[1], 0.6), 9))
    axes = figure.add_subplot()
    axes.imshow(mosaic[:-1, :-1], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    return _titled(figure, picture.title, count, len(picture.values))


@singledispatch
def picture_table(picture: Picture) -> pd.DataFrame | None:
    """The picture's numbers, with no index worth writing. None for a picture that is only to be looked at."""
    return None


@picture_table.register
def _bands_table(picture: Bands) -> pd.DataFrame:
    """One row for each position of each panel."""
    curves = {"low": picture.low, "middle": picture.middle, "high": picture.high}
    return pd.DataFrame(
        {
            "position": np.repeat(picture.positions, len(picture.panels)),
            "name": np.tile(picture.panels, len(picture.positions)),
            **{name: _array(values).T.ravel() for name, values in curves.items()},
        }
    )


@picture_table.register
def _maps_table(picture: Maps) -> pd.DataFrame:
    """One row for each cell, at its centre, and one column for each panel."""
    values = _array(picture.values)
    left, right, bottom, top = picture.extent
    x, y = np.meshgrid(
        np.linspace(left, right, 2 * values.shape[2] + 1)[1::2],
        np.linspace(bottom, top, 2 * values.shape[1] + 1)[1::2],
    )
    cells = np.stack([x, y, *values]).reshape(2 + len(values), -1).T
    return pd.DataFrame(cells, columns=["x", "y", *picture.panels])
