"""MSC against adaptive SMC on 18 exchange rates: Figure 3 of Naesseth et al. (2020)."""

import numpy as np

import inclusive_vi as ivi
from benchmarks.tools.exact_filters import grid_filter, grid_maximum
from benchmarks.tools.plots import panels, save
from benchmarks.tools.tables import spread, table
from inclusive_vi.data import Series
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models.time_series.volatility import rounding_variance
from inclusive_vi.objectives import MSC, AdaptiveSMC
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

METHODS = {"MSC": MSC(ivi.kernels.CSMC(chains=1)), "adaptive SMC": AdaptiveSMC(filters=1)}
RATES = ivi.Table("exchange_rates.csv", layout=Series(log_returns=True))


def measure_maxima() -> np.ndarray:
    y = RATES.load().train.take()["y"]
    pairs = zip(y.numpy(), rounding_variance(y).tolist(), strict=True)
    return np.array([grid_maximum(*pair)[0] for pair in pairs])


def measure_log_likelihoods(method: str, repeats: int, updates: int) -> np.ndarray:
    """(repeats, series). Series are independent, so the repeats are further series of one fit."""
    y = np.tile(RATES.load().train.take()["y"].numpy(), (repeats, 1))
    model, dataset = ivi.models.StochasticVolatility(), as_dataset({"y": y})
    options = FitOptions(max_steps=updates, stop=False, warm_start=False, learning_rate=0.1)
    engine = Engine(assemble(model, dataset, None, METHODS[method], options), dataset, options)
    engine.start()
    engine.advance(updates)
    engine.snapshot()
    theta = {name: value.tolist() for name, value in model.theta.items()}
    found = [grid_filter(row, **{name: theta[name][index] for name in theta}) for index, row in enumerate(y)]
    return np.reshape(found, (repeats, -1))


def plot(currencies: list[str], lead: np.ndarray) -> str:
    figure, (axes,) = panels(1, width=9)
    order = np.argsort(-lead.mean(0))
    names = [currencies[index] for index in order]
    axes.bar(names, lead.mean(0)[order], color="C0", alpha=0.5, label="mean")
    axes.plot(names * len(lead), lead[:, order].flatten(), "k.", markersize=4, label="one repeat")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_yscale("symlog", linthresh=0.1)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(ylabel="MSC minus SMC (nats)", ylim=(min(-0.1, 1.5 * lead.min()), max(0.1, 1.5 * lead.max())))
    return save(figure, "exchange_volatility", "MSC's lead in log likelihood for each currency")


def run(quick: bool) -> str:
    repeats, updates = (3, 600) if quick else (5, 2000)
    best = measure_maxima()
    found = {method: measure_log_likelihoods(method, repeats, updates) for method in METHODS}
    lead = found["MSC"] - found["adaptive SMC"]
    rows = [
        [method, spread((best - values).sum(1).tolist(), 2), f"{np.median(best - values):.2f}"]
        for method, values in found.items()
    ]
    return f"""# Exchange rates: MSC against adaptive SMC (Naesseth et al., 2020, Figure 3)

The volatility model's log likelihood at each method's parameters, exactly, by a grid filter. As in the paper,
each update has one sweep of 10 particles, and there is no warm start. Each of {repeats} repeats has {updates:,}
updates (the authors' code has one run of 2,000) from a step size of 0.1, with this package's decay and
averaging. The paper's model also learns the first state's mean.

{plot(RATES.load().schema.labels["series"], lead)}

The paper finds MSC "superior to or as good as" SMC on average. Here its mean is ahead for
{(lead.mean(0) > 0).sum()} of the {len(best)} currencies; it is ahead in every repeat for {(lead > 0).all(0).sum()},
and behind in every repeat for {(lead < 0).all(0).sum()}. The table has the shortfall in nats from the exact
maxima, which sum to {best.sum():.2f}. One sweep an update is noisy; the defaults take eight.

{table(["method", "all currencies, mean ± sd", "one currency, median"], rows)}
"""
