"""Exact likelihoods of state-space models, as oracles. They share no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

_GRID = np.linspace(-6.0, 6.0, 121)  # in stationary sds, which resolves |phi| up to about 0.995
_LARGEST_PHI, _SMALLEST_SPREAD = 0.995, 0.01


def grid_filter(returns: np.ndarray, mu: float, phi: float, sigma: float, rounding: float = 0.0) -> float:
    """The log likelihood of the stochastic volatility model."""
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


def grid_maximum(returns: np.ndarray, rounding: float = 0.0) -> tuple[float, tuple[float, ...], bool]:
    """The largest log likelihood from several starts, its (mu, phi, sigma), and whether that is interior."""

    def parameters(point: np.ndarray) -> tuple[float, float, float]:
        return point[0], np.tanh(point[1]), point[2] / np.cosh(point[1])

    edge = np.arctanh(_LARGEST_PHI)
    best = min(
        (
            minimize(
                lambda point: -grid_filter(returns, *parameters(point), rounding),
                [np.log(np.mean(returns**2)) - 0.3, start, 0.8],
                bounds=[(None, None), (-edge, edge), (_SMALLEST_SPREAD, 8.0)],
                tol=1e-7,
            )
            for start in (-1.5, 0.3, 1.8)
        ),
        key=lambda result: result.fun,
    )
    return -best.fun, parameters(best.x), bool(abs(best.x[1]) < edge - 0.01 and 0.05 < best.x[2] < 7.9)


class Linear(NamedTuple):
    """z_1 ~ N(0, first), z_t ~ N(moves z_t-1, shocks), y_t ~ N(shows z_t, noise); y is (steps, entries)."""

    first: np.ndarray
    moves: np.ndarray
    shocks: np.ndarray
    shows: np.ndarray
    noise: np.ndarray

    @classmethod
    def stationary(cls, phi: float, sigma: float, noise: float) -> "Linear":
        return cls(
            *(np.array([[value]]) for value in (sigma**2 / (1 - phi**2), phi, sigma**2, 1.0, noise**2))
        )

    def filter(self, y: np.ndarray) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
        """Kalman's: the log likelihood, and each filtered mean and covariance."""
        mean, covariance, total, filtered = np.zeros(len(self.first)), self.first, 0.0, []
        for row in y:
            seen = ~np.isnan(row)
            shows = self.shows[seen]
            surprise, spread = (
                row[seen] - shows @ mean,
                shows @ covariance @ shows.T + self.noise[seen][:, seen],
            )
            inverse = np.linalg.inv(spread)
            gain = covariance @ shows.T @ inverse
            total -= 0.5 * (surprise @ inverse @ surprise + np.linalg.slogdet(2 * np.pi * spread)[1])
            mean, covariance = mean + gain @ surprise, covariance - gain @ shows @ covariance
            filtered.append((mean, covariance))
            mean, covariance = self.moves @ mean, self.moves @ covariance @ self.moves.T + self.shocks
        return total, filtered

    def smoother(self, y: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Exact posterior paths from normal noise, (draws, steps, states). Zero noise gives the mean."""
        paths = np.empty_like(white)
        for step, (mean, covariance) in reversed(list(enumerate(self.filter(y)[1]))):
            if step < len(y) - 1:
                gain = (
                    covariance
                    @ self.moves.T
                    @ np.linalg.inv(self.moves @ covariance @ self.moves.T + self.shocks)
                )
                mean = mean + (paths[:, step + 1] - self.moves @ mean) @ gain.T
                covariance = covariance - gain @ self.moves @ covariance
            paths[:, step] = mean + white[:, step] @ np.linalg.cholesky(covariance).T
        return paths

    def moments(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed mean and covariance of the flattened path."""
        size = len(y) * len(self.first)
        white = np.concatenate([np.zeros((1, size)), np.eye(size)]).reshape(size + 1, len(y), -1)
        paths = self.smoother(y, white).reshape(size + 1, size)
        return paths[0], (paths[1:] - paths[0]).T @ (paths[1:] - paths[0])
