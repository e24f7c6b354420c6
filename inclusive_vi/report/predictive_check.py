"""The posterior predictive check: the training rows beside tables that the fitted model makes up."""

import math
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from inclusive_vi.modelling.padding import mask_for
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.response import CENSORING
from inclusive_vi.posterior.predictive_draws import beside_outcome, class_labels, in_own_units
from inclusive_vi.report.canvas import BLUE, ORANGE, PALE_BLUE, canvas, literal, tidy
from inclusive_vi.report.markup import Html, image, join, number, table, tag
from inclusive_vi.report.model_statement import outcome_name
from inclusive_vi.structures.shared import SharedFit

_MOST_ROWS, _MOST_NUMBERS, _BINS = 2000, 20_000, 30
# Where rows are not independent, a draw can cost a factorisation.
_REPLICATES, _COSTLY_REPLICATES = 200, 64
_FIGURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Mean": lambda values: values.mean(-1),
    "Spread (sd)": lambda values: values.std(-1),
    "Smallest": lambda values: values.min(-1),
    "Median": lambda values: np.median(values, -1),
    "Largest": lambda values: values.max(-1),
}


def predictive_check(fit: SharedFit) -> Html:
    target, rows, noise, name = fit.target, fit.dataset.train, fit.noise("check"), fit.model.observed
    most = max(1, min(_MOST_ROWS, _MOST_NUMBERS // math.prod(target.schema.shape(name))))
    index, total = noise.permutation(rows.count)[:most].sort().values, rows.count
    if (weights := beside_outcome(fit.dataset.layout, rows.tensors, "weights")) is not None:
        total = max(round(float(weights.sum())), rows.count)  # each row as often as it counts
        index = torch.searchsorted(
            weights.cumsum(0) / weights.sum(),
            (torch.arange(min(most, total)) + 0.5).double() / min(most, total),
        )
    batch = rows.take(index if target.separable else slice(None))
    count = _REPLICATES if fit.cheap_draws else _COSTLY_REPLICATES
    drawn = fit.simulate(batch, count, noise)
    censored = beside_outcome(fit.dataset.layout, batch, "censored") is not None
    if censored:
        batch = batch | {name: _completed(batch, drawn)}
    labels = None if drawn.is_floating_point() else class_labels(target)
    seen, made = (
        (values if labels else in_own_units(target, fit.dataset.layout, values)).cpu().double().numpy()
        for values in (batch[name], drawn)
    )
    present = np.isfinite(seen.ravel())
    if target.schema.padded and (mask := mask_for(batch, name)) is not None:
        present &= mask.cpu().numpy().repeat(seen.size // mask.numel())
    seen, made = seen.ravel()[present], made.reshape(count, -1)[:, present]
    which = "the training rows" if len(drawn[0]) == total else f"{len(drawn[0]):,} of the training rows"
    return join(
        tag(
            "p",
            f"The fitted model made up the outcomes of {which} {count} times (a posterior predictive check). "
            "If it suits the data, most dots lie within the bars."
            + " A censored outcome is shown as a made-up one that agrees with what is known of it."
            * censored,
        ),
        image(_figure(seen, made, labels, outcome_name(fit)), "The data against the model's replicates"),
        _comparison(seen, made) if drawn.is_floating_point() else Html(),
    )


def _completed(batch: Batch, drawn: Tensor) -> Tensor:
    """The recorded values would lie to one side of the made-up ones under the true model too (Gelman et al., 2005)."""
    y, code = batch["y"], batch["censored"]
    agrees = torch.where(code == CENSORING["left"], drawn < y, drawn > y) & (code != CENSORING["none"])
    agrees &= (code != CENSORING["interval"]) | (drawn < batch.get("upper", y))
    return torch.where(agrees.any(0), drawn.gather(0, agrees.long().argmax(0, keepdim=True))[0], y)


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _edges(seen: np.ndarray, made: np.ndarray) -> np.ndarray:
    """They leave out the far tails, which would flatten the rest. Whole numbers are not split."""
    ends = np.nanquantile(np.concatenate([seen, made[:8].ravel()]), [0.002, 0.998], method="nearest")
    low, high = min(ends[0], np.quantile(seen, 0.01)), max(ends[1], np.quantile(seen, 0.99))
    if not _are_whole(seen):
        return np.linspace(low, high, _BINS + 1)
    width = math.ceil((high - low + 1) / _BINS)
    return np.arange(math.floor(low), math.ceil(high) + width + 1, width) - 0.5


def _figure(seen: np.ndarray, made: np.ndarray, labels: list[str] | None, name: str) -> Figure:
    edges = np.arange(len(labels) + 1) - 0.5 if labels else _edges(seen, made)
    centres, counts = (edges[1:] + edges[:-1]) / 2, np.histogram(seen, edges)[0]
    low, high = np.quantile([np.histogram(values, edges)[0] for values in made], [0.05, 0.95], axis=0)
    figure = canvas(2.8)
    axes = tidy(figure.add_subplot())
    width = np.diff(edges) * (0.85 if len(centres) > 8 else 0.4)
    axes.bar(centres, high - low, width, low, color=PALE_BLUE, label="90% of the made-up tables")
    inside = (low <= counts) & (counts <= high)
    for which, style, colour, label in (
        (inside, "o", BLUE, "the data"),
        (~inside, "x", ORANGE, "the data, outside"),
    ):
        if which.any():
            axes.plot(
                centres[which], counts[which], style, color=colour, markersize=4.5, label=label, clip_on=False
            )
    axes.use_sticky_edges = False
    axes.set(xlabel=literal(name), ylabel="how many", ylim=(0, None))
    if labels:
        axes.set_xticks(centres, [literal(label, 20) for label in labels], rotation=45 * (len(labels) > 6))
    elif _are_whole(seen):
        axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize=8.5)
    return figure


def _comparison(seen: np.ndarray, made: np.ndarray) -> Html:
    figures = dict(_FIGURES)
    if _are_whole(made) and (seen == 0).any():
        figures["Share of zeros"] = lambda values: (values == 0).mean(-1)
    rows, missed = [], []
    for name, figure in figures.items():
        value, values = float(figure(seen)), figure(made)
        low, high = np.quantile(values, [0.05, 0.95])
        precision = 10 if _are_whole(np.append(values, value)) else high - low
        rows.append([name, *(number(each, precision) for each in (value, low, high))])
        if not values.min() <= value <= values.max():
            missed.append(name.lower())
    warning = (
        f"The data lies beyond every made-up table in: {', '.join(missed)}. Check the likelihood and priors."
    )
    return join(
        table(["Of the outcomes", "The data", "Made up: 5%", "95%"], rows),
        tag("p", warning, class_="caution") if missed else Html(),
    )
