"""Predictions for held-out rows beside what was observed, at a cost that a report can bear."""

import numpy as np
import pandas as pd
import torch
from scipy.stats import beta
from torch import Tensor
from torch.distributions import Bernoulli

from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.summary import quantiles
from inclusive_vi.randomness import seeded

_MOST_ROWS, _MOST_BINS, _ROWS_PER_BIN = 4096, 10, 15
# A draw can cost a factorisation, as in a Gaussian process, while observations given one are cheap.
_DRAWS, _OBSERVATIONS_PER_DRAW = 128, 12


def held_out_predictions(fit: Fit, test: Rows) -> pd.DataFrame | None:
    """The column "observed", with "probability" or else "mean", "q05" and "q95", in original units.

    None unless the model predicts one number for each row.
    """
    model, layout, structure = fit.model, fit.dataset.layout, fit.target.structure
    predicts = (structure.all_shared or structure.nested) and model.defines("predictive")
    if not predicts or fit.target.schema.shapes.get(model.observed) != ():
        return None
    centre, scale = (layout.target_centre, layout.target_scale) if layout else (0.0, 1.0)
    noise = fit.noise("calibration")
    pieces = []
    for index in noise.permutation(test.count)[:_MOST_ROWS].sort().values.split(fit.chunk_rows):
        batch = test.take(index)
        if structure.all_shared:
            columns = _shared_predictions(fit, batch, centre, scale)
        else:
            columns = fit._predict(batch, noise)
        pieces.append(pd.DataFrame(columns | {"observed": centre + scale * _array(batch[model.observed])}))
    return pd.concat(pieces, ignore_index=True)


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def _shared_predictions(fit: Fit, batch: Batch, centre: float, scale: float) -> dict[str, np.ndarray]:
    shape, draws = (
        batch[fit.model.observed].shape,
        fit._sample(_DRAWS, True, fit.noise("ranges")),
    )
    simulated = []
    with validation(False), Tolerance(), seeded("calibration"):
        for values in zip(*draws.values(), strict=True):
            distribution = fit.model.predictive(dict(zip(draws, values, strict=True)), batch)
            if isinstance(distribution, Bernoulli):
                break
            simulated.append(distribution.expand(shape).sample((_OBSERVATIONS_PER_DRAW,)))
    if not simulated:  # the very chances that metrics.json is scored on
        return {"probability": _array(fit.score_rows(batch)[1])}  # type: ignore[index, arg-type]
    observations = centre + scale * torch.cat(simulated).double()
    return {"mean": _array(observations.mean(0)), **quantiles(observations)}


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
