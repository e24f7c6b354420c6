"""Figures for the benchmarks' results."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from benchmarks.tools.catalogue import DRAFTS


def panels(columns: int, rows: int = 1, width: float = 3.2, **shared: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * columns, 2.6 * rows + 0.6), layout="constrained")
    figure.subplots(rows, columns, **shared)  # type: ignore[call-overload]
    return figure, figure.axes


def band(axes: Axes, x: Sequence[int], values: ArrayLike, label: str) -> None:
    """The median of (x, repeats), and the middle 80% of the repeats."""
    low, median, high = np.quantile(np.asarray(values), (0.1, 0.5, 0.9), axis=1)
    (line,) = axes.plot(x, median, label=label)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.13, linewidth=0)


def save(figure: Figure, name: str, description: str) -> str:
    """Write it, with one legend under all panels, and return the Markdown that shows it."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    DRAFTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(DRAFTS / f"{name}.png", dpi=90)
    return f"![{description}]({name}.png)"
