"""Training curves."""

import math

import pandas as pd
from matplotlib.figure import Figure

from inclusive_vi.posterior.fit import Fit
from inclusive_vi.report.canvas import BLUE, canvas, panels, tidy
from inclusive_vi.report.markup import Html, image, section, tag

_MOST_CURVES, _COLUMNS = 6, 3
_TITLES = {
    "elbo": "lower bound (ELBO)",
    "cubo": "upper bound (CUBO)",
    "ess": "effective draws",
    "skipped": "share of updates skipped",
}


def training_section(fit: Fit) -> Html:
    record = fit.record
    if record.converged:
        text = f"The approximation settled within {record.updates:,} updates."
    else:
        text = f"Training ended after {record.updates:,} updates, without a finding that it had settled."
    curves = _curves(record.history, fit.approximation.objective.watched)
    if curves.empty:
        return section("Training", tag("p", text))
    text += " Curves that level off, or only jitter, mean that more training would change little."
    return section("Training", tag("p", text), image(_figure(curves), "Training curves"))


def _curves(history: list[dict[str, float]], first: str) -> pd.DataFrame:
    if len(history) < 2:
        return pd.DataFrame()
    curves = pd.DataFrame(history).set_index("update").replace([math.inf, -math.inf], math.nan)
    varying = [name for name in curves if curves[name].nunique() > 1]
    return curves[sorted(varying, key=lambda name: name != first)[:_MOST_CURVES]]


def _figure(curves: pd.DataFrame) -> Figure:
    count = curves.shape[1]
    columns = 2 if count in (1, 2, 4) else _COLUMNS
    figure = canvas(1.9 * math.ceil(count / columns))
    for axes, name in zip(panels(figure, count, columns), curves, strict=True):
        curve = curves[name].dropna()
        axes.plot(curve.index, curve, color=BLUE, linewidth=1.2)
        tidy(axes, _TITLES.get(name, name.replace("_", " "))).set_xlabel("updates")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(useOffset=False)
    return figure
