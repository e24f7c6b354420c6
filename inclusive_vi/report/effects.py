"""Each column's effect: the mean outcome of the training rows, with that column set to each of its values.

The rows go through the fit's own preprocessing, so transforms, splines and interactions need no special care.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from inclusive_vi.data.preprocessing.column_roles import holds_numbers
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.reading.columns import find_column, labelled, numbers
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import count_rows
from inclusive_vi.posterior.contrasts import average_outcome, with_value
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.predictive_draws import beside_outcome, class_labels
from inclusive_vi.report.canvas import BLUE, canvas, literal, panels, tidy
from inclusive_vi.report.markup import Html, image, join, tag
from inclusive_vi.report.model_statement import outcome_name
from inclusive_vi.structures.shared import SharedFit

_MOST_COLUMNS, _MOST_LEVELS, _POINTS, _FEWEST_ROWS = 12, 10, 16, 8
#: Rows in all the sweeps together, and draws. The second pair is for where a draw costs a factorisation or an integral.
_EFFORT, _LESS_EFFORT, _MOST_CELLS = (2**17, 200), (2**11, 64), 2**24


class Sweep(NamedTuple):
    """A column's values, in order, and a batch with every averaged row at the first, then at the second..."""

    name: str
    values: np.ndarray | list[str]
    batch: Batch


def effects(fit: SharedFit, summary: pd.DataFrame) -> Html:
    target, model = fit.target, fit.model
    by_position = model.independent_rows and not target.separable  # its rows cannot be rearranged
    if by_position or target.schema.shape(model.observed) != ():
        return Html()
    rows, draws = _EFFORT if fit.cheap_draws else _LESS_EFFORT
    width = sum(math.prod(shape) for shape in target.schema.shapes.values())
    inputs = len(getattr(fit.dataset.layout, "inputs", ())) or width
    rows = max(_FEWEST_ROWS, min(rows, _MOST_CELLS // width) // (_POINTS * min(inputs, _MOST_COLUMNS)))
    sweeps, columns = effect_sweeps(fit, summary, rows)
    if not sweeps:
        return Html()
    curves, outcome, lines = effect_curves(fit, sweeps, draws)
    across = 2 if len(sweeps) in (1, 2, 4) else 3
    figure = canvas(0.3 + 1.9 * -(-len(sweeps) // across))
    grid = panels(figure, len(sweeps), across)
    for place, (axes, sweep, curve) in enumerate(zip(grid, sweeps, curves, strict=True)):
        _draw(tidy(axes), sweep, curve, lines)
        if place:
            axes.sharey(grid[0])
    grid[0].autoscale(axis="y")
    figure.supylabel(literal(outcome), fontsize=9)
    if len(lines) > 1:
        handles = grid[0].get_lines()
        figure.legend(
            handles, map(literal, lines), loc="outside upper right", ncols=5, frameon=False, fontsize=8.5
        )
    rows = count_rows(sweeps[0].batch) // len(sweeps[0].values)
    which = (
        "all the training rows" if rows == target.schema.rows else f"{rows:,} training rows picked at random"
    )
    text = (
        f"What the model expects as one column changes, averaged over {which}, which keep their other columns. "
        "Bands and bars are 90% ranges of that average."
    )
    if len(sweeps) < columns:
        text += f" These are {len(sweeps)} of the {columns:,} columns."
    return join(tag("p", text), image(figure, "Each column's effect on the outcome"))


def effect_sweeps(fit: Fit, summary: pd.DataFrame, rows: int) -> tuple[list[Sweep], int]:
    """With the number of columns that there are."""
    layout, schema = fit.dataset.layout, fit.target.schema
    if layout is not None and fit.dataset.examples is not None:
        groups = getattr(layout, "group_columns", {}).values()
        names = layout.varied_columns() if isinstance(layout, Design) else layout.inputs
        names = [name for name in names if name not in groups]
        return list(_table_sweeps(fit, _clearest(summary, names), rows)), len(names)
    if len(schema.shapes.get("x", ())) != 1:
        return [], 0
    names = schema.labels.get("x") or [str(index) for index in range(schema.shape("x")[0])]
    return list(_matrix_sweeps(fit, names, _clearest(summary, names), rows)), len(names)


def effect_curves(fit: SharedFit, sweeps: list[Sweep], draws: int) -> tuple[list[np.ndarray], str, list[str]]:
    """For each sweep (draws, values, lines); what is plotted; and the name of each line."""
    batch = {name: torch.cat([sweep.batch[name] for sweep in sweeps]) for name in sweeps[0].batch}
    sizes = [len(sweep.values) for sweep in sweeps]
    cells = torch.arange(sum(sizes)).repeat_interleave(count_rows(batch) // sum(sizes))
    means, chances = average_outcome(fit, fit.some_draws(draws), batch, cells)
    outcome, lines = f"mean {outcome_name(fit)}", [""]
    if means.shape[-1] > 1:
        outcome, lines = "chance", class_labels(fit.target) or [str(code) for code in range(means.shape[-1])]
    elif chances:
        outcome = f"chance of “{(class_labels(fit.target) or '01')[1]}”"
    elif beside_outcome(fit.dataset.layout, batch, "trials") is not None:
        outcome = f"{outcome_name(fit)} per trial"
    return [piece.numpy() for piece in means.split(sizes, 1)], outcome, lines


def _clearest(summary: pd.DataFrame, names: list[str]) -> list[str]:
    """Of too many columns, those whose coefficients are the most sds from zero, if they have any."""
    if len(names) <= _MOST_COLUMNS:
        return names
    columns = summary.index.str.extract(r"^beta\[([^=]*)[=\]]", expand=False)
    distance = (summary["mean"].abs() / summary["sd"]).groupby(columns).max().reindex(names).fillna(0)
    chosen = set(distance.nlargest(_MOST_COLUMNS).index)
    return [name for name in names if name in chosen]


def _spread(values: np.ndarray) -> np.ndarray:
    """The positions of some of the distinct values, evenly spaced from the least to the greatest."""
    distinct, first = np.unique(values, return_index=True)
    distinct, first = distinct[~np.isnan(distinct)], first[~np.isnan(distinct)]
    wanted = np.linspace(distinct[0], distinct[-1], _POINTS)
    return first[np.unique(np.abs(distinct[:, None] - wanted).argmin(0))]


def _table_sweeps(fit: Fit, names: list[str], rows: int) -> Iterator[Sweep]:
    layout, examples = fit.dataset.layout, fit.dataset.examples
    assert layout is not None and examples is not None
    levels, base = getattr(layout, "levels", {}), examples.iloc[:rows]
    for name in names:
        column = find_column(examples, name)
        values: np.ndarray | list[str]
        if examples[column].isna().all():
            continue
        if name in levels:
            cells = values = levels[name][:_MOST_LEVELS]
        elif holds_numbers(examples, column) and examples[column].nunique() > 2:
            every = numbers(examples, column, allow_missing=True)
            values, cells = every[_spread(every)], examples[column].iloc[_spread(every)].tolist()
        else:
            cells = (
                examples[column].dropna().drop_duplicates().sort_values(key=lambda cells: cells.astype(str))
            )
            cells = cells.tolist()[:_MOST_LEVELS]
            values = labelled(pd.DataFrame({column: cells}), column)[1]
        frame = base.iloc[np.tile(np.arange(len(base)), len(cells))]
        yield Sweep(
            name, values, with_value(layout, frame, name, [cell for cell in cells for _ in range(len(base))])
        )


def _matrix_sweeps(fit: Fit, names: list[str], chosen: list[str], rows: int) -> Iterator[Sweep]:
    """For data that came as arrays."""
    train, layout = fit.dataset.train, fit.dataset.layout
    examples = train.take(fit.noise("examples").permutation(train.count)[: max(rows, 512)])
    for name in chosen:
        index = names.index(name)
        column = examples["x"][:, index]
        values: Tensor = column[_spread(column.cpu().double().numpy())]
        batch = {key: torch.cat([tensor[:rows]] * len(values)) for key, tensor in examples.items()}
        batch["x"][:, index] = values.repeat_interleave(len(column[:rows]))
        if layout is not None and layout.feature_centre is not None and layout.feature_scale is not None:
            values = layout.feature_centre[index] + layout.feature_scale[index] * values.cpu()
        yield Sweep(name if "x" in fit.target.schema.labels else f"x[{name}]", values.cpu().numpy(), batch)


def _draw(axes: Axes, sweep: Sweep, curves: np.ndarray, lines: list[str]) -> None:
    middle, (low, high) = curves.mean(0), np.quantile(curves, [0.05, 0.95], axis=0)
    for line in range(len(lines)):
        colour = BLUE if len(lines) == 1 else f"C{line}"
        if isinstance(sweep.values, np.ndarray):
            axes.fill_between(
                sweep.values, low[:, line], high[:, line], color=colour, alpha=0.22, linewidth=0
            )
            axes.plot(sweep.values, middle[:, line], color=colour)
        else:
            places = np.arange(len(sweep.values)) + 0.4 * (line - (len(lines) - 1) / 2) / len(lines)
            axes.vlines(places, low[:, line], high[:, line], color=colour, linewidth=1.8)
            axes.plot(places, middle[:, line], "o", color=colour, markersize=4.5)
    if isinstance(sweep.values, np.ndarray):
        axes.locator_params(axis="x", nbins=4)
    else:
        names = [literal(value, 14) for value in sweep.values]
        crowded = len(names) * max(map(len, names)) > 36
        axes.set_xticks(range(len(names)), names, rotation=40 * crowded, ha="right" if crowded else "center")
        axes.set_xlim(-0.6, len(names) - 0.4)
    axes.set_xlabel(literal(sweep.name, 34))
