"""Predictions for held-out rows beside what was observed, at a cost that a report can bear."""

import numpy as np
import pandas as pd
from scipy.stats import beta
from torch import Tensor

from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.predictive_draws import beside_outcome, in_own_units
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared import SharedFit

_MOST_ROWS, _MOST_BINS, _ROWS_PER_BIN = 4096, 10, 15
# Where rows are not independent, a draw can cost a factorisation.
_DRAWS, _COSTLY_DRAWS = 1000, 200


def held_out_predictions(fit: Fit, test: Rows) -> pd.DataFrame | None:
    """The column "observed", with "probability" or else "mean", "q05" and "q95", in original units.

    Of several classes, "probability" is the likeliest one's, and "observed" whether it is the row's "class".
    None unless the model predicts one number for each row, and each row is one whole observation.
    """
    predicts = isinstance(fit, SharedFit) and fit.model.defines("predictive")
    if not predicts or fit.target.schema.shapes.get(fit.model.observed) != ():
        return None
    if any(
        beside_outcome(fit.dataset.layout, test.tensors, name) is not None for name in ("censored", "weights")
    ):
        return None
    noise, pieces = fit.noise("calibration"), []
    for index in noise.permutation(test.count)[:_MOST_ROWS].sort().values.split(fit.chunk_rows):
        pieces.append(pd.DataFrame(_predictions(fit, test.take(index), noise)))
    return pd.concat(pieces, ignore_index=True)


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def _predictions(fit: Fit, batch: Batch, noise: Noise) -> dict[str, np.ndarray]:
    observed = batch[fit.model.observed]
    drawn = fit.simulate(batch, _DRAWS if fit.model.independent_rows else _COSTLY_DRAWS, noise)
    if drawn.is_floating_point():
        drawn, observed = (in_own_units(fit.target, fit.dataset.layout, each) for each in (drawn, observed))
        return {"mean": _array(drawn.mean(0)), **quantiles(drawn), "observed": _array(observed)}
    chances: Tensor = fit.score_rows(batch)[1]  # type: ignore[index, assignment]  # as metrics.json is scored on
    if chances.ndim == 1:
        return {"probability": _array(chances), "observed": _array(observed)}
    chance, likeliest = chances.max(-1)
    return {
        "probability": _array(chance),
        "observed": _array(likeliest == observed),
        "class": _array(observed),
    }


def reliability(rows: pd.DataFrame) -> pd.DataFrame:
    """Equal groups by predicted chance: its mean, the share of class 1, and that share's 90% range."""
    bins = min(_MOST_BINS, max(1, len(rows) // _ROWS_PER_BIN))
    groups = rows.sort_values("probability", kind="stable").groupby(np.arange(len(rows)) * bins // len(rows))
    ones, count = groups["observed"].sum(), groups.size()
    # Clopper and Pearson's interval.
    low = np.nan_to_num(beta.ppf(0.05, ones, count - ones + 1), nan=0.0)
    high = np.nan_to_num(beta.ppf(0.95, ones + 1, count - ones), nan=1.0)
    return pd.DataFrame(
        {"predicted": groups["probability"].mean(), "seen": ones / count, "low": low, "high": high}
    )
