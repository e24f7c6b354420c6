"""Leave-one-out cross-validation by Pareto smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.evidence import PARETO_LIMIT
from inclusive_vi.estimators.pareto import pareto_smoothed
from inclusive_vi.report.markup import Html, join, number, table, tag
from inclusive_vi.structures.shared import SharedFit

_DRAWS, _MOST_ROWS = 2000, 20_000


def leave_one_out(fit: SharedFit) -> tuple[Tensor, Tensor, Tensor]:
    """For each row: its log predictive density without it, the same with it, and the k-hat of its weights."""
    points, pieces = fit.some_draws(_DRAWS), []
    shift = math.log(getattr(fit.dataset.layout, "target_scale", 1.0))
    for batch in fit.dataset.train.chunks(fit.chunk_rows):
        terms = torch.cat([fit.target.log_likelihood(piece, batch) for piece in points.split(256)])
        terms = terms.double() - shift
        log_weights, shape = pareto_smoothed(-terms)
        without = (log_weights.log_softmax(0) + terms).logsumexp(0)
        pieces.append(torch.stack([without, terms.logsumexp(0) - math.log(_DRAWS), shape]))
    return tuple(torch.cat(pieces, 1))  # type: ignore[return-value]


def leave_one_out_content(fit: SharedFit) -> Html:
    rows = fit.dataset.train.count
    if not (fit.cheap_draws and fit.target.separable and 1 < rows <= _MOST_ROWS):
        return Html()
    without, within, shape = leave_one_out(fit)
    error, poor = float(without.std()) * rows**0.5, int((shape > PARETO_LIMIT).sum())
    total, largest = f"{number(float(without.sum()), error)} ± {number(error, error)}", float(shape.max())
    figures = [
        ("elpd_loo", total, "The sum of the rows' scores."),
        ("p_loo", number(float((within - without).sum()), 1), "The effective number of parameters."),
        ("Largest k-hat", number(largest, 0.1), f"A row's score can be relied on up to {PARETO_LIMIT}."),
    ]
    text = (
        "Each row is scored by its log predictive density, as if it had been left out of the fit (PSIS-LOO). Between "
        "models of the same rows, higher is better. Unlike the evidence, it hardly depends on weak priors."
    )
    caution = (
        f"For {poor:,} of the {rows:,} rows k-hat is above {PARETO_LIMIT}: each sways the fit so much that the sum is "
        "likely too high. az.loo(posterior.to_arviz(), pointwise=True) says which they are."
    )
    return join(
        tag("p", text),
        table(["Figure", "Result", "Meaning"], figures, "explained"),
        tag("p", caution, class_="caution") if poor else Html(),
    )
