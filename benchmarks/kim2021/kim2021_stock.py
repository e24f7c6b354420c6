"""Figure 4 of Kim et al. (2021): the evidence of the volatility model of the S&P 500."""

import itertools

import numpy as np
import torch
from scipy import optimize, special, stats

import inclusive_vi as ivi
from benchmarks.kim2021.methods import METHODS
from benchmarks.tools.exact_filters import grid_filter
from benchmarks.tools.repeats import Repeats
from benchmarks.tools.tables import table
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.models.time_series.volatility import rounding_variance

STOCK = ivi.Table("sp500.csv", layout=ivi.data.Series(log_returns=True))
SHOWN = ("CIS", "CIS, Rao-Blackwellised", "parallel IMH", "SNIS", "ELBO")
_DRAWS, _STEP = 500, 0.02


def exact_log_evidence(*nodes: int) -> list[float]:
    """The states by a grid filter, and the three parameters by Gauss-Hermite rules of these sizes around their mode."""
    y = STOCK.load().train.take()["y"]
    returns, rounding = y[0].numpy(), float(rounding_variance(y))

    def cost(free: np.ndarray) -> float:
        mu, phi, sigma = free[0], np.tanh(free[1]), np.exp(free[2])
        prior = stats.cauchy.logpdf(mu, 0, 10) + stats.halfcauchy.logpdf(sigma, 0, 5) - np.log(2)
        return -(prior + np.log(sigma * (1 - phi**2)) + grid_filter(returns, mu, phi, sigma, rounding))

    mode = optimize.minimize(cost, [np.log(returns.var()), 2.0, -1.5], method="Nelder-Mead").x
    steps = _STEP * np.eye(3)
    curvature = [
        [cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b) for a in steps]
        for b in steps
    ]
    factor = np.linalg.cholesky(np.linalg.inv(np.array(curvature) / (2 * _STEP) ** 2))

    def integral(count: int) -> float:
        places, weights = (
            np.array(list(itertools.product(part, repeat=3))) for part in special.roots_hermitenorm(count)
        )
        levels = np.array([place @ place / 2 - cost(mode + factor @ place) for place in places])
        return special.logsumexp(levels, b=weights.prod(1)) + np.linalg.slogdet(factor)[1]

    return [integral(count) for count in nodes]


def run(quick: bool) -> str:
    repeats, updates = (2, 200) if quick else (3, 10_000)
    (coarse, exact), rows = exact_log_evidence(3, 6), []
    for method in SHOWN:
        fits = Repeats(
            ivi.models.BayesianVolatility(), STOCK.load(), METHODS[method], repeats, updates, dtype="float64"
        )
        log_weights = fits.train_to(updates).log_weights(_DRAWS)
        low, median, high = (
            (exact - Weights(log_weights).log_mean).float().quantile(torch.tensor([0.0, 0.5, 1.0]))
        )
        rows.append(
            [method, f"{median:,.0f} ({low:,.0f} to {high:,.0f})", f"{pareto_k(log_weights).median():.1f}"]
        )
    if not quick:
        posterior = ivi.fit("BayesianVolatility", STOCK)
        found = posterior.evidence()
        shortfall = f"{exact - found.estimate:.1f} ± {found.standard_error:.1f}"
        remark = "" if found.reliable else ", marked as not reliable"
        rows.append(
            ["our default fit, one run", shortfall + remark, f"{posterior.diagnostics().pareto_k:.1f}"]
        )
    return f"""# The evidence of the S&P 500 (Kim et al., 2021, Figure 4)

The non-centred volatility model by the paper's plain algorithms: a mean-field q from N(0, I), ten draws a step, Adam
0.01, {updates:,} updates, {repeats} repeats. The estimate is by importance sampling
with {_DRAWS} draws of the last iterate. The exact log evidence, {exact:.2f}, is by a grid filter over the states and
quadrature over the three parameters; half as many nodes a side give {coarse:.2f}.
Our first state is stationary around mu, and the paper's around zero.

The paper, against thermodynamic integration, finds SNIS the most accurate, parallel IMH too low but well above both
CIS kernels, and the ELBO not converged. A k-hat above 0.7 means that an estimate is unreliable.

{table(["method", "exact minus estimate: median (range)", "k-hat"], rows)}
"""
