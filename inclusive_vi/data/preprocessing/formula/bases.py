"""Transforms that depend on the training rows. Each is a function that learns plain data, and one that applies it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from inclusive_vi.errors import InclusiveVIError, require_at_least

State = dict[str, Any]
_SMOOTH_KNOTS = 20


def _require_distinct(values: np.ndarray, count: int) -> None:
    if (found := len(np.unique(values))) < count:
        raise InclusiveVIError(
            f"it needs {count} different values, but the column has {found}. Use a simpler term."
        )


def _learn_centre(values: np.ndarray) -> State:
    return {"centre": float(values.mean()), "scale": 1.0}


def _learn_scale(values: np.ndarray) -> State:
    _require_distinct(values, 2)
    return {"centre": float(values.mean()), "scale": float(values.std())}


def _standardise(values: np.ndarray, centre: float, scale: float) -> np.ndarray:
    return (values - centre) / scale


def _learn_polynomial(values: np.ndarray, degree: int = 1, raw: bool = False) -> State:
    """Orthonormal over the training rows, as R's are."""
    require_at_least(1, degree=degree)
    _require_distinct(values, degree + 1)
    if raw:
        return {"centre": 0.0, "scale": 1.0, "weights": np.eye(degree + 1)[:, 1:].tolist()}
    state = _learn_scale(values)
    factor = np.linalg.qr(np.vander(_standardise(values, **state), degree + 1, increasing=True), mode="r")
    return state | {"weights": (np.linalg.inv(factor) * np.sign(np.diagonal(factor)))[:, 1:].tolist()}


def _polynomial(values: np.ndarray, centre: float, scale: float, weights: list[list[float]]) -> np.ndarray:
    return np.vander(_standardise(values, centre, scale), len(weights), increasing=True) @ np.array(weights)


def _knots(values: np.ndarray, count: int) -> list[float]:
    """At quantiles, from the least value to the greatest; of the distinct values, where ties would merge two."""
    levels = np.linspace(0, 1, count)
    knots = np.quantile(values, levels)
    return (knots if (np.diff(knots) > 0).all() else np.quantile(np.unique(values), levels)).tolist()


def _learn_b_spline(values: np.ndarray, df: int = 5, degree: int = 3) -> State:
    require_at_least(1, degree=degree)
    require_at_least(degree, df=df)
    _require_distinct(values, df + 1)
    return {"knots": _knots(values, df - degree + 2), "degree": degree}


def _b_spline(values: np.ndarray, knots: list[float], degree: int) -> np.ndarray:
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, mode="edge")
    return _straight_beyond(BSpline(padded, np.eye(len(knots) + degree - 1), degree), values, knots)


def _learn_natural_spline(values: np.ndarray, df: int = 4) -> State:
    require_at_least(1, df=df)
    _require_distinct(values, df + 1)
    return {"knots": _knots(values, df + 1)}


def _natural_spline(values: np.ndarray, knots: list[float]) -> np.ndarray:
    """A coefficient is the curve's height at a knot, above that at the first."""
    from scipy.interpolate import CubicSpline

    return _straight_beyond(CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), values, knots)


def _straight_beyond(basis: Callable[..., np.ndarray], values: np.ndarray, knots: list[float]) -> np.ndarray:
    """Without the first function, whose place the intercept takes."""
    inside = values.clip(knots[0], knots[-1])
    return (basis(inside) + (values - inside)[:, None] * basis(inside, 1))[:, 1:]


def _learn_smooth(values: np.ndarray, k: int | None = None) -> State:
    """Natural cubic splines on `k` knots, whose integral of f''^2 goes as the coefficients' sum of squares.

    Over the training rows they are orthogonal to a straight line and to one another, and their mean squares sum to 1.
    """
    from scipy.interpolate import CubicSpline

    require_at_least(3, k=k)
    _require_distinct(values, k or 3)
    distinct = np.unique(values)
    knots = np.array(_knots(distinct, k or min(_SMOOTH_KNOTS, len(distinct))))
    places = (knots - knots[0]) / (knots[-1] - knots[0])
    gaps, heights = np.diff(places), CubicSpline(places, np.eye(len(knots)), bc_type="natural")(places, 2)
    # f'' is linear between knots, and 0 at both ends.
    overlap = (np.diag(2 * (gaps[1:] + gaps[:-1])) + np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    weights = np.linalg.pinv(np.linalg.cholesky(overlap).T @ heights[1:-1], rcond=0)
    basis = np.column_stack([np.ones(len(values)), _natural_spline(values, knots.tolist())])
    weights[1:] -= weights[0]  # as the basis has it: a level, and heights above the first
    line = np.column_stack([np.eye(len(knots))[0], places])
    weights -= line @ np.linalg.lstsq(basis @ line, basis @ weights)[0]
    sizes, axes = np.linalg.svd(basis @ weights, full_matrices=False)[1:]
    weights = weights @ axes.T * np.sqrt(len(values)) / np.linalg.norm(sizes)
    return {"knots": knots.tolist(), "weights": (weights * np.where(weights[0] < 0, -1, 1)).tolist()}


def _smooth(values: np.ndarray, knots: list[float], weights: list[list[float]]) -> np.ndarray:
    return np.array(weights[0]) + _natural_spline(values, knots) @ np.array(weights[1:])


LEARNERS: dict[str, tuple[Callable[..., State], Callable[..., np.ndarray]]] = {
    "center": (_learn_centre, _standardise),
    "scale": (_learn_scale, _standardise),
    "poly": (_learn_polynomial, _polynomial),
    "bs": (_learn_b_spline, _b_spline),
    "ns": (_learn_natural_spline, _natural_spline),
    "s": (_learn_smooth, _smooth),
}
