"""Figure 1 of Dieng et al. (2017): the ELBO and the CUBO close in on the log evidence."""

import math
import warnings

import torch
from matplotlib.axes import Axes
from torch.distributions import MultivariateNormal

import inclusive_vi as ivi
from benchmarks.tools.plots import panels, save
from benchmarks.tools.tables import table
from benchmarks.tools.uncorrected import start
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.evidence import Evidence, importance_evidence
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.models import LinearRegression, ProbitRegression
from inclusive_vi.objectives import CHIVI
from inclusive_vi.randomness import Noise

_UPDATES, _EVERY, _DRAWS = 1500, 30, 2000


def problems() -> dict[str, tuple[ivi.Model, Dataset, float | None]]:
    """Each with its exact log evidence, where there is one."""
    source = Noise("regression")
    x = source.normal((100, 5)) + 0.5 * source.normal((100, 1))
    y = x @ source.normal((5,)) + source.normal((100,))
    exact = float(MultivariateNormal(torch.zeros_like(y), x @ x.mT + torch.eye(100)).log_prob(y))
    conjugate = LinearRegression(prior_scale=1.0, intercept=False, noise_scale=1.0)
    return {
        "Ionosphere": (ProbitRegression(), ivi.Table("ionosphere.csv", target="good").load(), None),
        "Heart": (ProbitRegression(), ivi.Table("heart_cleveland.csv", target="disease").load(), None),
        "Pima": (ProbitRegression(), ivi.Table("pima.csv", target="diabetes").load(), None),
        "Conjugate regression": (conjugate, Dataset(Rows({"x": x, "y": y})), exact),
    }


def course(model: ivi.Model, dataset: Dataset, objective: CHIVI | str) -> list[Evidence]:
    """The bounds during training from N(0, I)."""
    engine = start(
        model,
        dataset,
        "FullRankGaussian",
        objective,
        warm_start=False,
        decay=False,
        stop=False,
        max_steps=_UPDATES,
    )
    seen = []
    while not engine.finished:
        engine.advance(_EVERY)
        parts = engine.snapshot().fitted.approximation
        seen.append(importance_evidence(parts.propose(dataset.train, _DRAWS, parts.noise(engine.updates))[1]))
    return seen


def line(name: str, model: ivi.Model, dataset: Dataset, family: str, order: float) -> list[str]:
    found = ivi.fit(
        model, dataset.train.take(), family=family, objective=CHIVI(order=order), correction="imh"
    ).evidence()
    return [
        name,
        family,
        f"{order:g}",
        f"{found.lower:.3f} ± {found.lower_error:.3f}",
        f"{found.estimate:.3f} ± {found.standard_error:.3f}" + ("" if found.reliable else " (unreliable)"),
        f"{found.upper:.3f} ± {found.upper_error:.3f}" + ("" if found.upper_supported else " (unsupported)"),
        f"{found.upper - found.lower:.3f}",
    ]


def draw(name: str, model: ivi.Model, dataset: Dataset, level: float, axes: Axes) -> None:
    updates = range(_EVERY, _UPDATES + 1, _EVERY)
    upper = course(model, dataset, CHIVI(estimator="score"))
    axes.plot(updates, [item.lower for item in course(model, dataset, "ELBO")], label="ELBO, maximised")
    axes.plot(updates, [item.upper for item in upper], color="C1", label="CUBO, minimised")
    doubtful = [math.nan if item.upper_supported else item.upper for item in upper]
    axes.plot(
        updates, doubtful, "o", color="C1", markerfacecolor="white", markersize=4, label="CUBO unsupported"
    )
    axes.axhline(level, color="black", linestyle=":", label="log evidence")
    axes.set(title=name, xlabel="update", ylim=(level - 6, level + 3))


def run(quick: bool) -> str:
    warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
    chosen = dict(list(problems().items())[-2 if quick else 0 :])
    (figure, each), lines = panels(len(chosen), width=2.7), []
    for (name, (model, dataset, exact)), axes in zip(chosen.items(), each, strict=True):
        if exact is None:
            lines.append(line(name, model, dataset, "FullRankGaussian", 2.0))
        else:
            label = f"{name}, exactly {exact:.3f}"
            lines += [
                line(label, model, dataset, "MeanFieldGaussian", order) for order in (4.0, 2.0, 1.5, 1.1)
            ]
        draw(name, model, dataset, exact or float(lines[-1][4].split()[0]), axes)
    return f"""# The evidence sandwich (Dieng et al., 2017, Figures 1 and 4)

Two full-rank fits of each model from N(0, I), with no warm start, each bound taken from {_DRAWS:,} fresh
draws. The step size is constant, and CHIVI uses the score estimator, as the paper's Algorithm 1 does. Until
q is near the posterior, the estimate of the CUBO can lie below the evidence that it should bound.

{save(figure, "sandwich", "The ELBO and the CUBO during training")}

One warm-started CHIVI fit gives both bounds. These are `evidence()` of one seed, ± Monte Carlo errors; the
real data sets are probit regressions on all rows.

{table(["Data", "Family", "Order", "ELBO", "Log evidence", "CUBO", "Gap"], lines)}"""
