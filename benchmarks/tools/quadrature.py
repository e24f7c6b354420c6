"""Posterior means and sds of up to three latents, on a grid that adapts to them. It uses nothing of the package."""

from collections.abc import Callable

import numpy as np
from scipy import special

Bounds = dict[str, tuple[float, float]]
LogDensity = Callable[[dict[str, np.ndarray]], np.ndarray]
Moments = dict[str, tuple[float, float]]

#: By the number of latents: points along each axis, first to adapt the grid and then to integrate.
_POINTS = {1: (101, 1001, 4001, 16001), 2: (25, 61, 101, 301), 3: (13, 25, 35, 71)}
_AGREEMENT = 0.015


def worst_error(found: Moments, exact: Moments) -> float:
    """Of a mean, in sds, or of an sd, as a share."""
    errors = [
        (abs(found[name][0] - mean) / sd, abs(found[name][1] / sd - 1)) for name, (mean, sd) in exact.items()
    ]
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _bounded(free: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Values between the bounds, and the log Jacobian up to a constant."""
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * special.expit(free), special.log_expit(free) + special.log_expit(-free)
    if np.isfinite(low) or np.isfinite(high):
        return (low + np.exp(free) if np.isfinite(low) else high - np.exp(free)), free
    return free, 0 * free


def _free(value: float, low: float, high: float) -> float:
    above, below = (np.log(max(gap, 1e-9 * abs(value))) for gap in (value - low, high - value))
    if np.isfinite(low):
        return above - below if np.isfinite(high) else above
    return below if np.isfinite(high) else value


def _integrate(
    log_density: LogDensity, bounds: Bounds, centre: np.ndarray, factor: np.ndarray, points: int, reach: float
) -> tuple[Moments, np.ndarray, np.ndarray]:
    """The moments, and the mean and covariance of the free coordinates. The grid ends at sinh(reach) sds."""
    axes = np.stack(np.meshgrid(*len(bounds) * [np.linspace(-reach, reach, points)]), -1).reshape(
        -1, len(bounds)
    )
    free, terms = centre + np.sinh(axes) @ factor.T, np.log(np.cosh(axes)).sum(1)
    z = {}
    for column, (name, limits) in zip(free.T, bounds.items(), strict=True):
        z[name], log_jacobian = _bounded(column, *limits)
        terms += log_jacobian
    for start in range(0, len(terms), 4096):
        terms[start : start + 4096] += log_density({name: z[name][start : start + 4096] for name in z})
    weights = special.softmax(np.nan_to_num(terms, nan=-np.inf, posinf=-np.inf))
    kept = weights > 0
    weights, moments = weights[kept], {}
    for name, values in z.items():
        mean = weights @ values[kept]
        moments[name] = (float(mean), float(np.sqrt(weights @ (values[kept] - mean) ** 2)))
    mean = weights @ free[kept]
    return moments, mean, (weights * (free[kept] - mean).T) @ (free[kept] - mean)


def exact_moments(log_density: LogDensity, bounds: Bounds, start: dict[str, float]) -> Moments | None:
    """None unless a finer and wider grid agrees, as it does not where a variance is infinite."""
    centre = np.array([_free(start[name], *limits) for name, limits in bounds.items()])
    free_scale = [1.0 if np.isfinite(limits).any() else abs(start[name]) for name, limits in bounds.items()]
    factor, (coarse, *finer) = np.diag(free_scale), _POINTS[len(bounds)]
    with np.errstate(all="ignore"):
        for _ in range(60):
            _, centre, covariance = _integrate(log_density, bounds, centre, factor, coarse, 3.0)
            before, factor = factor, np.linalg.cholesky(0.9 * covariance + 0.1 * factor @ factor.T)
            if np.abs(np.log(np.diag(factor) / np.diag(before))).max() < 0.1:
                break
        previous = None
        for points, reach in zip(finer, (4.5, 5.5, 7.0), strict=True):
            moments = _integrate(log_density, bounds, centre, 0.7 * factor, points, reach)[0]
            if previous is not None and worst_error(previous, moments) < _AGREEMENT:
                return moments
            previous = moments
    return None
