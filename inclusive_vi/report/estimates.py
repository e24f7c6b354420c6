"""The summary, as tables and pictures."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from inclusive_vi.models.regression.formula.model import Formula
from inclusive_vi.models.regression.generalised_linear import Regression, feature_names
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import has_original_units, scale_sentence
from inclusive_vi.report.markup import Html, bullets, image, join, number, section, table, tag
from inclusive_vi.report.plots import (
    for_reading,
    in_short_latents,
    interval_figure,
    leading_rows,
    marginal_figure,
)

_ROWS_SHOWN, _ROWS_FOLDED, _NAMES_LISTED = 20, 5000, 6
_HEADER = {"mean": "Estimate", "sd": "Uncertainty (sd)", "q05": "5%", "q50": "Median", "q95": "95%"}
_HOW_TO_READ = (
    "The estimate is the posterior mean. Given the model and the data, there is a 90% chance that the true "
    "value lies between the 5% and 95% columns."
)
_MIXING = (
    "ESS is the effective number of independent draws, in the bulk or the tails, whichever is smaller. "
    "R-hat is near 1 where separate chains agree."
)
_HEAVY_TAILS = "† The tails are too heavy for a reliable estimate and sd. Use the median and the range."


class Summaries(NamedTuple):
    """Made once for a page. They are one table unless the fit has original units of its own."""

    fitted: pd.DataFrame
    original: pd.DataFrame

    @classmethod
    def of(cls, fit: Fit) -> "Summaries":
        fitted = for_reading(fit, fit.estimates())
        return cls(fitted, fit.summary(original_units=True) if has_original_units(fit) else fitted)


def estimates_section(fit: Fit, summaries: Summaries) -> Html:
    original, summary = has_original_units(fit), summaries.original
    if summary.empty:
        return Html()
    scale = scale_sentence(fit, original_units=original)
    return section(
        "Estimates",
        _directions(fit, summary),
        tag("p", fit.meanings.get("estimates", _HOW_TO_READ)),
        tag("p", tag("strong", scale)) if scale else Html(),
        _summary_table(summary),
        tag("p", _MIXING, class_="quiet") if "r_hat" in summary else Html(),
        _as_fitted(fit, summaries.fitted) if original else Html(),
        _ratios(fit, summary),
    )


def _ratios(fit: Fit, summary: pd.DataFrame) -> Html:
    """The exponential keeps quantiles, but not the mean."""
    kind, names = fit.model._ratios(fit.target.schema) if isinstance(fit.model, Formula) else ("", [])
    if not (kind and names):
        return Html()
    with np.errstate(over="ignore"):
        ratios = np.exp(summary.loc[names, ["q50", "q05", "q95"]])
    rows = [
        [name[len("beta[") : -1], *(number(value, min(high - low, value)) for value in (median, low, high))]
        for name, median, low, high in ratios.itertuples()
    ]
    text = (
        "Each slope as a ratio: for one unit more of its column, or for its category against the baseline, all else "
        "being equal, the group too. 1 is no change. An interaction's is a ratio of such ratios."
    )
    return join(tag("p", text), table(["Term", f"{kind} (median)", "5%", "95%"], rows))


def range_sections(fit: Fit, summaries: Summaries) -> list[Html]:
    summary, original = summaries.fitted, has_original_units(fit)
    if summary.empty:
        return []
    text = "Each dot is a median, and its bar covers the middle 90% of plausible values."
    if original:  # only so do the coefficients share an axis
        text += f" {scale_sentence(fit)}"
    sections = [
        section("Ranges", tag("p", text), image(interval_figure(summary), "The 90% interval of each unknown"))
    ]
    if marginals := marginal_figure(fit, summaries.original, original):
        shown = len(marginals.axes)
        text = "The taller the shape, the more plausible the value; the line is the median."
        if shown < len(summary):
            text += f" These are {shown} of the {len(summary):,} unknowns, favouring those clearly not zero."
        sections.append(
            section("Plausible values", tag("p", text), image(marginals, "Marginal distributions"))
        )
    return sections


def _directions(fit: Fit, summary: pd.DataFrame) -> Html:
    """Which of a regression's columns have a 90% range on one side of zero."""
    if not isinstance(fit.model, Regression):
        return Html()
    schema = fit.target.schema
    columns = {f"beta[{name}]": name for name in feature_names(schema)}
    if not columns or not columns.keys() <= set(summary.index):
        return Html()
    rows = summary.loc[list(columns)].rename(columns)
    rows = rows.iloc[(-rows["mean"].abs() / rows["sd"]).argsort()]
    classes = schema.labels.get("y")
    outcome = f"chance of “{classes[1]}”" if classes else "target"
    higher, lower = list(rows.index[rows["q05"] > 0]), list(rows.index[rows["q95"] < 0])
    unclear = list(rows.index[(rows["q05"] <= 0) & (rows["q95"] >= 0)])
    findings = {
        f"Larger values go with a higher {outcome}": higher,
        f"Larger values go with a lower {outcome}": lower,
        "The direction is unclear, as the range includes 0": unclear,
    }
    caveat = "These are associations, other columns being equal, and need not be causes."
    if getattr(fit.dataset.layout, "levels", None):
        caveat += " For a category (column=value), “larger” means being in it rather than in the baseline."
    return join(
        tag("p", caveat),
        bullets([f"{finding}: {_some(names)}." for finding, names in findings.items() if names]),
    )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_LISTED:,} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + more


def _as_fitted(fit: Fit, summary: pd.DataFrame) -> Html:
    return tag(
        "details",
        tag("summary", "The same estimates on the scale that the model saw"),
        tag("p", scale_sentence(fit)),
        _summary_table(summary),
    )


def _summary_table(summary: pd.DataFrame) -> Html:
    if len(summary) <= _ROWS_SHOWN:
        return _rows(summary)
    count = min(max(int(in_short_latents(summary).sum()), _ROWS_SHOWN // 2), 2 * _ROWS_SHOWN)
    if count == len(summary):
        return _rows(summary)
    shown, folded = leading_rows(summary, count), summary.iloc[:_ROWS_FOLDED]
    label = f"All {len(summary):,}"
    if len(folded) < len(summary):
        label = f"The first {len(folded):,}; summary.csv and posterior.summary() have all {len(summary):,}"
    return join(
        tag(
            "p",
            f"These are {len(shown)} of {len(summary):,}, favouring those clearly not zero.",
            class_="quiet",
        ),
        _rows(shown),
        tag("details", tag("summary", label), _rows(folded)),
    )


def _rows(summary: pd.DataFrame) -> Html:
    heavy = summary.get("heavy_tails", pd.Series(0, summary.index)) > 0
    precision = summary["sd"].mask(heavy, (summary["q95"] - summary["q05"]) / 3)
    columns = {"Name": list(summary.index)}
    for key, title in _HEADER.items():
        marks = heavy.map({True: " †" * (key in ("mean", "sd")), False: ""})
        columns[title] = [
            number(*pair) + mark for *pair, mark in zip(summary[key], precision, marks, strict=True)
        ]
    if summary["mcse"].notna().any():
        columns["Calculation error"] = [number(error, 10 * error) for error in summary["mcse"]]
    if "r_hat" in summary:
        columns["ESS"] = [number(size, 10) for size in summary[["ess_bulk", "ess_tail"]].min(axis=1)]
        columns["R-hat"] = [number(value, 0.1) for value in summary["r_hat"]]
    return join(
        table(list(columns), zip(*columns.values(), strict=True)),
        tag("p", _HEAVY_TAILS, class_="caution") if heavy.any() else Html(),
    )
