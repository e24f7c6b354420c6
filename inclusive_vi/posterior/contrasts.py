"""The expected outcome averaged over rows, and how it changes when one column is set to other values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from inclusive_vi.data.convert import new_frame
from inclusive_vi.data.preprocessing.categories import find_levels
from inclusive_vi.data.preprocessing.formula.design import Design
from inclusive_vi.data.preprocessing.formula.matrices import row_groups
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.data.preprocessing.tabular import Tabular
from inclusive_vi.data.reading.columns import as_names, find_column, find_columns, match_column
from inclusive_vi.errors import InclusiveVIError, suggest, warn
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.prediction import outcome_means, with_groups
from inclusive_vi.posterior.predictive_draws import beside_outcome, class_labels, in_own_units
from inclusive_vi.posterior.summary import levels, summarise_chains

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE, _TERMS_AT_ONCE, _MOST_TERMS, _MOST_DRAWS = 2**13, 2**21, 2**24, 2**13


def with_value(layout: Layout, frame: pd.DataFrame, name: str, cells: Any) -> Batch:
    """The rows' tensors with that column set. A formula's have one trial each, so that their means are chances."""
    frame = frame.assign(**{find_column(frame, name): cells})
    if not isinstance(layout, Design) or (trials := layout.terms.trials) is None:
        return layout.transform(frame)
    if name in trials.columns() and (outcome := match_column(frame, str(layout.target_column))):
        frame = frame.drop(columns=outcome)  # it need not go with the changed trials
    batch = layout.transform(frame)
    return batch | {"trials": torch.ones_like(batch["trials"])}


def average_outcome(fit: Any, shared: Tensor, batch: Batch, cells: Tensor) -> tuple[Tensor, bool]:
    """(draws, cells, classes), by the rows' weights, where `cells` has a code for each row. A number is one class.

    `fit` is of shared latents. The second result is as in `outcome_means`.
    """
    rows, noise, layout = Rows(batch), fit.noise("averages"), fit.dataset.layout
    rows.dtype, rows.device = fit.approximation.dtype, fit.approximation.device
    weights = beside_outcome(layout, batch, "weights")
    weights = torch.ones(rows.count, dtype=torch.float64) if weights is None else weights.cpu().double()
    shares, cells = weights / cells.bincount(weights)[cells], cells.cpu()
    size, averages = _ROWS_AT_ONCE if fit.model.independent_rows else rows.count, []
    for points in shared.split(max(1, _TERMS_AT_ONCE // min(size, rows.count))):
        total: Any = 0
        for start in range(0, rows.count, size):
            piece = rows.take(part := slice(start, start + size))
            target, widened = fit.for_rows(points, piece, noise)
            means, chances = outcome_means(target, widened, piece)
            terms = torch.atleast_3d(means.cpu().double()) * shares[part, None]
            sums = terms.new_zeros((len(points), int(cells.max()) + 1, terms.shape[2]))
            total += sums.index_add_(1, cells[part], terms)
        averages.append(total if chances else in_own_units(fit.target, layout, total))
    return torch.cat(averages), chances


@torch.no_grad()
def contrast(
    fit: Fit,
    column: str,
    values: Sequence[Any],
    by: Any,
    data: Any,
    ratio: bool,
    groups: str,
    interval: float,
) -> pd.DataFrame:
    levels(interval)
    shared: Any = with_groups(fit, groups)
    layout, model = shared.dataset.layout, fit.model
    scalar = fit.target.schema.shapes.get(model.observed) == ()
    if not (scalar and hasattr(fit, "for_rows") and isinstance(layout, Tabular)):
        raise InclusiveVIError(
            f"contrast is for a model with shared latents, fitted to a table with a target, which this "
            f"{type(model).__name__} is not. Take differences of sample_predictive instead."
        )
    used = [
        *(layout.varied_columns() if isinstance(layout, Design) else layout.inputs),
        *layout.group_columns.values(),
    ]
    if column not in used:
        raise InclusiveVIError(
            f"The mean outcome does not depend on '{column}'. {suggest(str(column), used)}"
        )
    values = [] if isinstance(values, str) or not hasattr(values, "__iter__") else list(values)
    if len(values) < 2:
        raise InclusiveVIError(f"contrast needs two values of '{column}' or more, such as (0, 1).")
    frame = _rows(shared, data)
    if match_column(frame, column) is None:
        frame = frame.assign(**{column: values[0]})
    by = find_columns(frame, as_names(by))
    codes, strata = torch.zeros(len(frame), dtype=torch.long), [tuple[str, ...]()]
    if by:
        found, strata = row_groups(frame, by, {name: find_levels(frame, name) for name in by}, {})
        codes = torch.from_numpy(found)
    draws = shared.chains.draws
    count = max(shared.predictive_count, shared.cheap_draws * min(_MOST_DRAWS, _MOST_TERMS // len(frame)))
    draws = draws[-max(4, count // draws.shape[1]) :]
    first, *others = (
        average_outcome(shared, draws.flatten(0, 1), with_value(layout, frame, column, value), codes)[0]
        for value in values
    )
    changes = torch.stack([other / first if ratio else other - first for other in others], 1)
    changes = changes.flatten(1).unflatten(0, draws.shape[:2])
    classes = class_labels(fit.target) or [str(code) for code in range(first.shape[2])]
    names = [
        f"{column}: {value} {'/' if ratio else '-'} {values[0]}"
        + "".join(f", {name}={level}" for name, level in zip(by, stratum, strict=True))
        + f", chance of {label}" * (first.shape[2] > 1)
        for value in values[1:]
        for stratum in strata
        for label in classes[: first.shape[2]]
    ]
    return summarise_chains(names, changes, *mean_and_error(changes), interval)


def _rows(fit: Fit, data: Any) -> pd.DataFrame:
    if data is not None:
        return new_frame(data, fit.dataset.layout, fit.reading_options(data))
    if (frame := fit.dataset.examples) is None:
        raise InclusiveVIError("contrast averages over rows, which are not saved. Pass them as data.")
    if len(frame) < fit.dataset.train.count:
        warn(f"The contrast is over {len(frame):,} rows picked at random. For all, pass them as data.")
    return frame
