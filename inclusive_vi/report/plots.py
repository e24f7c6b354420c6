"""A posterior's intervals and marginals."""

import math
import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.target import Target
from inclusive_vi.models.regression.formula.model import Formula
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import shown_draws
from inclusive_vi.posterior.predictive_draws import in_own_units
from inclusive_vi.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, canvas, literal, panels, tidy
from inclusive_vi.report.picture_plots import picture_figure

_MOST_GROUPS, _MOST_NAMED, _MOST_MARGINALS, _LETTERS_ACROSS = 8, 40, 12, 104
_MOST_DRAWS, _BINS, _LEADERS, _SHORT = 20_000, 36, 20, 20
_NUMBERED = r"[\[,][\d:/. -]+\]$|\d$"  # f[3], f[oil,5], f[2020-01-31] or site7
_SMOOTH, _TABLES = r"(\w+~)?s\([^|]*$", 50
_INTERCEPT = "beta[intercept]"  # often far larger than the slopes

Groups = dict[str, pd.DataFrame]
Marginals = dict[str, np.ndarray]


def plot_fit(fit: Fit) -> Figure:
    """Intervals above marginals; for paths in time, the model's own picture of them."""
    if fit.draw_axes() and (pictures := fit.pictures()):
        return picture_figure(pictures[0])
    summary = for_reading(fit, fit.summary())
    groups, marginals = _groups(summary), _marginals(fit, summary)
    if not marginals:
        return interval_figure(summary)
    heights = [sum(map(_interval_height, groups.values())), _marginal_height(marginals)]
    figure = canvas(sum(heights))
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_intervals(above, groups)
    _draw_marginals(below, marginals)
    return figure


def for_reading(fit: Fit, summary: pd.DataFrame) -> pd.DataFrame:
    """A formula's groups from the greatest effect to the least, and none of its smooths' coefficients."""
    if not isinstance(fit.model, Formula):
        return summary
    latents = summary.groupby(_latent_names(summary), sort=False)
    parts = [(str(name), rows) for name, rows in latents if not re.match(_SMOOTH, str(name))]
    return pd.concat(
        [rows.sort_values("q50", ascending=False) if "|" in name else rows for name, rows in parts]
    )


def prior_figure(draws: Values, target: Target, dataset: Dataset) -> Figure:
    """Distribution functions, since a prior's tables differ too much in scale to share a histogram's bins."""
    name, marginals = target.model.observed, Marginals()
    for key, latent in target.results.latents.items():
        if not re.match(_SMOOTH, key) and len(marginals) < _MOST_MARGINALS:
            columns = draws[key].reshape(len(draws[key]), -1).T.numpy()[: _MOST_MARGINALS - len(marginals)]
            marginals |= zip(latent.entry_names(key), columns, strict=False)
    heights = [2.8 if name in draws else 0.01, _marginal_height(marginals) if marginals else 0.01]
    figure = canvas(sum(heights))
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    if marginals:
        _draw_marginals(below, marginals)
    if name in draws:
        axes, shares = tidy(above.add_subplot()), np.linspace(0, 1, 201)
        seen = in_own_units(target, dataset.layout, dataset.train.take()[name]).double().numpy()
        made = np.nanquantile(draws[name][:_TABLES].flatten(1).double().numpy(), shares, 1, method="nearest")
        axes.plot(made, shares, color=BLUE, alpha=0.3, linewidth=0.8)[0].set_label("the prior's tables")
        axes.plot(
            seen := np.nanquantile(seen, shares, method="nearest"), shares, color=ORANGE, label="the data"
        )
        ends = np.append(np.nanquantile(made, [0.01, 0.99], method="nearest"), seen).clip(-1e100, 1e100)
        if np.abs(ends).max() > 30 * np.abs(seen).max() > 0:
            axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(np.abs(seen).max())))
        axes.set_xlim(ends.min() - 0.02 * np.ptp(seen), ends.max() + 0.02 * np.ptp(seen))
        axes.set(xlabel=literal(target.schema.labels.get("outcome", [name])[0]), ylabel="share at or below")
        above.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8.5)
    return figure


def interval_figure(summary: pd.DataFrame) -> Figure:
    groups = _groups(summary)
    figure = canvas(sum(map(_interval_height, groups.values())))
    _draw_intervals(figure, groups)
    return figure


def marginal_figure(fit: Fit, summary: pd.DataFrame, original_units: bool) -> Figure | None:
    """None where no latent is shared by the rows."""
    marginals = _marginals(fit, summary, original_units)
    if not marginals:
        return None
    figure = canvas(_marginal_height(marginals))
    _draw_marginals(figure, marginals)
    return figure


def leading_rows(summary: pd.DataFrame, count: int) -> pd.DataFrame:
    """The short latents' entries, then a fair share of the others', by sds from zero; in the summary's order."""
    distance = pd.Series((summary["mean"].abs() / summary["sd"]).fillna(0).to_numpy())
    rank = distance.groupby(_latent_names(summary)).rank(method="first", ascending=False)
    return summary.iloc[
        np.sort(np.argsort(rank.to_numpy() + _SHORT * ~in_short_latents(summary), kind="stable")[:count])
    ]


def in_short_latents(summary: pd.DataFrame) -> np.ndarray:
    """Which rows are of a latent with few entries, as coefficients and scales are beside group effects."""
    _, latent, sizes = np.unique(_latent_names(summary), return_inverse=True, return_counts=True)
    return sizes[latent] <= _SHORT


def _latent_names(summary: pd.DataFrame) -> np.ndarray:
    return np.array([str(name).partition("[")[0] for name in summary.index])


def _groups(summary: pd.DataFrame) -> Groups:
    """A panel for each latent, since they differ in scale. Where those are too many, scalars share one."""
    panel = np.where(summary.index == _INTERCEPT, _INTERCEPT, _latent_names(summary))
    groups = {str(name): rows for name, rows in summary.groupby(panel, sort=False)}
    if len(groups) <= _MOST_GROUPS:
        return groups
    largest = sorted(groups, key=lambda name: -len(groups[name]))[: _MOST_GROUPS - 1]
    apart = {name: rows for name, rows in groups.items() if name in largest and len(rows) > 1}
    return apart | {"": pd.concat([rows for name, rows in groups.items() if name not in apart])}


def _is_sequence(rows: pd.DataFrame) -> bool:
    """Too many entries to name, and numbered rather than named, so that their order is what matters."""
    names = rows.index.astype(str).str
    return len(rows) > _MOST_NAMED and bool(names.contains(_NUMBERED).all()) and "|" not in str(rows.index[0])


def _interval_height(rows: pd.DataFrame) -> float:
    lines = len(rows) if len(rows) <= _MOST_NAMED else _LEADERS + 1
    return 2.4 if _is_sequence(rows) else 0.45 + 0.19 * lines


def _draw_intervals(figure: FigureBase, groups: Groups) -> None:
    ratios = [_interval_height(rows) - 0.4 for rows in groups.values()]
    column = figure.subplots(len(groups), squeeze=False, height_ratios=ratios)[:, 0]
    for axes, (name, rows) in zip(column, groups.items(), strict=True):
        name, count = name or "Unknowns", len(rows)
        if _is_sequence(rows):
            _numbered_intervals(tidy(axes, f"{name}: all {count:,}, in order"), rows)
        elif count > _MOST_NAMED:
            title = f"{name}: the {_LEADERS} of {count:,} most clearly not zero"
            _named_intervals(tidy(axes, title), leading_rows(rows, _LEADERS))
        else:
            _named_intervals(tidy(axes), rows)


def _named_intervals(axes: Axes, rows: pd.DataFrame) -> None:
    places = np.arange(len(rows))
    if rows["q05"].min() < 0 < rows["q95"].max():
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    axes.hlines(places, rows["q05"], rows["q95"], color=BLUE, linewidth=1.8)
    axes.plot(rows["q50"], places, "o", color=BLUE, markersize=4.5)
    axes.set_yticks(places, [literal(name) for name in rows.index])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def _numbered_intervals(axes: Axes, rows: pd.DataFrame) -> None:
    places, dense = np.arange(len(rows)), len(rows) > 300
    axes.fill_between(places, rows["q05"], rows["q95"], step="mid", color=PALE_BLUE, lw=0, rasterized=dense)
    axes.plot(places, rows["q50"], ".", color=BLUE, markersize=1.5 if dense else 4, rasterized=dense)
    axes.margins(x=0.01)


def _marginals(fit: Fit, summary: pd.DataFrame, original_units: bool = False) -> Marginals:
    chains = getattr(fit, "chains", None)
    if chains is None:
        return {}
    draws = chains.draws
    space, shown = shown_draws(fit, draws[-math.ceil(_MOST_DRAWS / draws.shape[1]) :], original_units)
    values = shown.flatten(0, 1).detach().cpu().numpy()
    columns = {name: index for index, name in enumerate(space.names)}
    varying = summary[summary.index.isin(space.names) & (summary["sd"] > 0)]
    return {name: values[:, columns[name]] for name in leading_rows(varying, _MOST_MARGINALS).index}


def _marginal_columns(marginals: Marginals) -> int:
    fitting = 4 if max(map(len, marginals)) <= _LETTERS_ACROSS // 4 else 3
    return min(max(len(marginals), 2), fitting)


def _marginal_height(marginals: Marginals) -> float:
    return 0.3 + 1.2 * math.ceil(len(marginals) / _marginal_columns(marginals))


def _draw_marginals(figure: FigureBase, marginals: Marginals) -> None:
    columns = _marginal_columns(marginals)
    for axes, (name, values) in zip(panels(figure, len(marginals), columns), marginals.items(), strict=True):
        # Without the far tails, which would flatten the rest.
        low, high = np.quantile(values[np.isfinite(values)], [0.002, 0.998])
        edges = np.linspace(low, high, _BINS + 1)
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=PALE_BLUE)
        axes.axvline(np.median(values), color=BLUE, linewidth=1.2)
        tidy(axes).set_title(literal(name, _LETTERS_ACROSS // columns), fontsize=8.5, y=1.0)
        axes.locator_params(axis="x", nbins=3)
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
