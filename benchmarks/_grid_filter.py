"""The exact likelihood of the stochastic volatility model, by a filter on a grid. It shares no code with the package."""

import numpy as np
from scipy.optimize import minimize

_GRID = np.linspace(-6.0, 6.0, 121)  # in stationary sds, which resolves |phi| up to about 0.995
_LARGEST_PHI, _SMALLEST_SPREAD = 0.995, 0.01


def log_likelihood(returns: np.ndarray, mu: float, phi: float, sigma: float, rounding: float = 0.0) -> float:
    variance = np.exp(mu + sigma / np.sqrt(1 - phi**2) * _GRID) + rounding
    emissions = np.exp(-0.5 * returns[:, None] ** 2 / variance) / np.sqrt(2 * np.pi * variance)
    moves = np.exp(-0.5 * (_GRID - phi * _GRID[:, None]) ** 2 / (1 - phi**2))
    moves /= moves.sum(1, keepdims=True)
    belief = np.exp(-0.5 * _GRID**2)
    belief /= belief.sum()
    total = 0.0
    for emission in emissions:
        belief = belief * emission
        mass = belief.sum() + 1e-300
        total += np.log(mass)
        belief = belief @ moves / mass
    return total


def maximum(returns: np.ndarray, rounding: float = 0.0) -> tuple[float, tuple[float, float, float], bool]:
    """The largest log likelihood from several starts, its (mu, phi, sigma), and whether that is interior."""

    def parameters(point: np.ndarray) -> tuple[float, float, float]:
        return point[0], np.tanh(point[1]), point[2] / np.cosh(point[1])

    edge = np.arctanh(_LARGEST_PHI)
    best = min(
        (
            minimize(
                lambda point: -log_likelihood(returns, *parameters(point), rounding),
                [np.log(np.mean(returns**2)) - 0.3, start, 0.8],
                bounds=[(None, None), (-edge, edge), (_SMALLEST_SPREAD, 8.0)],
                tol=1e-7,
            )
            for start in (-1.5, 0.3, 1.8)
        ),
        key=lambda result: result.fun,
    )
    return -best.fun, parameters(best.x), bool(abs(best.x[1]) < edge - 0.01 and 0.05 < best.x[2] < 7.9)
