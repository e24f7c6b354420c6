"""Matplotlib figures made without pyplot, so that no backend is chosen and no window opens."""

import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from inclusive_vi.errors import ignoring_warnings

WIDTH = 8.0
BLUE, PALE_BLUE, ORANGE, GREY = "#1f5fa8", "#b9d2ee", "#c2570c", "#6b7280"
_LONGEST_LABEL = 44


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        # Column names may be in any script, and the tables beside a figure spell them out.
        with ignoring_warnings(r"Glyph \d+|Matplotlib currently does not support"):
            if engine := self.get_layout_engine():  # or matplotlib would draw the figure once more for it
                engine.execute(self)
            try:
                self.set_layout_engine(None)
                super().savefig(*args, **kwargs)
            finally:
                self.set_layout_engine(engine)

    def as_png(self, dpi: int = 120) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.as_png(100)


def canvas(height: float, width: float = WIDTH) -> Canvas:
    return Canvas(figsize=(width, height), layout="constrained")


def literal(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A label that is drawn as it is spelled: matplotlib reads $...$ as mathematics."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[1 - longest // 2 :]}"
    return line.replace("$", r"\$")


def tidy(axes: Axes, title: object = "") -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
    if title:
        axes.set_title(literal(title, 90), fontsize=9.5, loc="left", y=1.0)
    return axes


def panels(figure: FigureBase, count: int, columns: int) -> list[Axes]:
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    return [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]
