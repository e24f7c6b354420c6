"""Whether predictions for held-out rows are as sure as they should be."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from inclusive_vi.posterior.fit import Fit
from inclusive_vi.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, canvas, literal, tidy
from inclusive_vi.report.held_out_predictions import held_out_predictions, reliability
from inclusive_vi.report.markup import Html, image, join, number, section, tag

_MOST_DRAWN = 150
_COVERAGE = 0.9


def held_out_section(fit: Fit, metrics: Mapping[str, Any]) -> Html:
    test = fit.dataset.test
    if test is None or not test.count:
        return Html()
    parts = [
        tag("p", f"These {test.count:,} rows were kept out of the fit, to try its predictions on new cases.")
    ]
    rows = held_out_predictions(fit, test)
    if rows is not None:
        if len(rows) < test.count:
            parts.append(
                tag("p", f"What follows uses {len(rows):,} of them, picked at random.", class_="quiet")
            )
        classes = fit.target.schema.labels.get(fit.model.observed, ["0", "1"])
        parts.append(_classes(rows, classes[1]) if "probability" in rows else _numbers(rows))
    if (score := metrics.get("test_log_likelihood")) is not None:
        text = f"The held-out log likelihood is {number(score)} a row. Between models, higher is better."
        parts.append(tag("p", text))
    return section("Held-out rows", *parts) if len(parts) > 1 else Html()


def _classes(rows: pd.DataFrame, positive: str) -> Html:
    several = "class" in rows
    right = int(
        (rows["observed"] if several else (rows["probability"] > 0.5) == (rows["observed"] == 1)).sum()
    )
    commonest = rows["class" if several else "observed"].value_counts(normalize=True).max()
    subject = "the likeliest class" if several else f"“{literal(positive)}”"
    return join(
        tag(
            "p",
            f"The {'likeliest' if several else 'likelier'} class was the true one for ",
            tag("strong", f"{right:,} of {len(rows):,} rows ({right / len(rows):.1%})"),
            f". Always naming the commonest class would score {commonest:.1%}. Below, rows "
            "are grouped by predicted chance. If the chances can be taken at face value, most bars touch the "
            "dotted line.",
        ),
        image(_reliability_figure(reliability(rows), subject), "Predicted chances against what happened"),
    )


def _reliability_figure(groups: pd.DataFrame, subject: str) -> Figure:
    figure = canvas(3.0)
    axes = tidy(figure.add_subplot())
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    axes.vlines(groups["predicted"], groups["low"], groups["high"], color=BLUE)
    axes.plot(groups["predicted"], groups["seen"], "o", color=BLUE)
    axes.set(xlabel=f"predicted chance of {subject}", ylabel="share that were", box_aspect=0.7)
    return figure


def _numbers(rows: pd.DataFrame) -> Html:
    inside = rows["observed"].between(rows["q05"], rows["q95"])
    margin = 3 * (_COVERAGE * (1 - _COVERAGE) / len(rows)) ** 0.5
    judgement = "That is in line with the 90% promised."
    if inside.mean() < _COVERAGE - margin:
        judgement = "That is too few: the model is surer than it should be."
    elif inside.mean() > _COVERAGE + margin:
        judgement = "That is more than promised: the ranges are on the wide side."
    miss = ((rows["mean"] - rows["observed"]) ** 2).mean() ** 0.5
    return join(
        tag(
            "p",
            "The true value fell inside its predicted 90% range for ",
            tag("strong", f"{inside.sum():,} of {len(rows):,} rows ({inside.mean():.1%})"),
            f". {judgement} A typical miss (root mean square) is {number(miss)}, against "
            f"{number(rows['observed'].std(ddof=0))} for guessing the average every time.",
        ),
        image(_coverage_figure(rows.assign(inside=inside)), "Predicted ranges against true values"),
    )


def _coverage_figure(rows: pd.DataFrame) -> Figure:
    ordered = rows.sort_values("mean")
    drawn = ordered.iloc[:: -(-len(rows) // _MOST_DRAWN)].reset_index()
    figure = canvas(3.0)
    axes = tidy(figure.add_subplot())
    axes.vlines(
        drawn.index, drawn["q05"], drawn["q95"], color=PALE_BLUE, linewidth=2.5, label="predicted range"
    )
    for inside, style, colour, label in ((True, ".", BLUE, "true value"), (False, "x", ORANGE, "outside it")):
        axes.plot(
            drawn["observed"][drawn["inside"] == inside], style, color=colour, markersize=5, label=label
        )
    axes.set(xticks=[], xlabel=f"{len(drawn):,} held-out rows, from the lowest prediction to the highest")
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=8.5)
    return figure
