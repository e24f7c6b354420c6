"""MSC against adaptive SMC on 18 exchange rates: Figure 3 of Naesseth et al. (2020)."""

import numpy as np

import inclusive_vi as ivi
from benchmarks.exact_filters import grid_filter, grid_maximum
from benchmarks.tables import spread, table
from inclusive_vi.data import Series
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models.volatility import rounding_variance
from inclusive_vi.objectives import MSC, AdaptiveSMC, Objective
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions


def exact_log_likelihoods(
    returns: np.ndarray, objective: Objective, repeats: int, updates: int
) -> np.ndarray:
    """(repeats, series). Series are independent, so the repeats are further series of one fit."""
    y = np.tile(returns, (repeats, 1))
    model, dataset = ivi.models.StochasticVolatility(), as_dataset({"y": y})
    options = FitOptions(max_steps=updates, stop=False, warm_start=False, learning_rate=0.1)
    engine = Engine(assemble(model, dataset, None, objective, options), dataset, options)
    engine.start()
    engine.advance(updates)
    engine.snapshot()
    theta = {name: value.tolist() for name, value in model.theta.items()}
    found = [grid_filter(row, **{name: theta[name][index] for name in theta}) for index, row in enumerate(y)]
    return np.reshape(found, (repeats, -1))


def run(quick: bool) -> str:
    data = ivi.Table("exchange_rates.csv", layout=Series(log_returns=True)).load()
    y, (repeats, updates) = data.train.take()["y"], (3, 600) if quick else (10, 2000)
    returns = y.numpy()
    best = np.array(
        [grid_maximum(*pair)[0] for pair in zip(returns, rounding_variance(y).tolist(), strict=True)]
    )
    msc, smc = (
        exact_log_likelihoods(returns, objective, repeats, updates)
        for objective in (MSC(ivi.kernels.CSMC(chains=1)), AdaptiveSMC(filters=1))
    )
    columns = (best - msc, best - smc, msc - smc)
    rows = [
        (name, f"{best[index]:.2f}", *(spread(column[:, index].tolist(), 2) for column in columns))
        for index, name in enumerate(data.schema.labels["series"])
    ]
    rows.append(("all", f"{best.sum():.2f}", *(spread(column.sum(1).tolist(), 2) for column in columns)))
    ahead = int(((msc - smc).mean(0) > 0).sum())
    header = ("currency", "exact maximum", "MSC's shortfall", "adaptive SMC's shortfall", "MSC minus SMC")
    return f"""## Exchange rates: MSC against adaptive SMC

The exact log likelihood, by a grid filter, of the volatility model at each method's parameters, in nats: mean
± sd of {repeats} repeats. As in Naesseth et al. (2020), each update has one sweep of 10 particles, and there
is no warm start. There were {updates:,} updates from a step size of 0.1, with this package's decay and
averaging. The last column is the quantity in their Figure 3, where MSC is "superior to or as good as" SMC;
here it is ahead on average for {ahead} of the {len(best)} currencies. Their model also learns the first
state's mean. With one sweep an update, much of each shortfall is noise; the defaults take eight.

{table(header, rows)}
"""
