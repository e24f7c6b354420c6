"""A rough fit, which finds the quadratics that `conditional` needs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.target import value_and_gradient

_EVALUATIONS, _REACH = 30, 12.0
_WIDTH = 0.3  # of the interval of eta over which curvature is averaged


def quadratic_at(
    log_likelihood: Callable[[Tensor], Tensor], eta: Tensor, widths: Tensor
) -> tuple[Tensor, Tensor]:
    """Weights and pulls, each like `eta`, (rows, predictors). A row whose curvature is upward gets none.

    `widths` has, for each predictor, about how far eta may move before a row tells.
    """
    steps = _WIDTH * widths.diag()
    curvatures = []
    for column, step in enumerate(steps):
        below, above = (
            value_and_gradient(log_likelihood, at)[1][:, column] for at in (eta - step, eta + step)
        )
        curvatures.append((below - above) / (2 * step[column]))
    weights = torch.stack(curvatures, 1).nan_to_num(0.0, 0.0).clamp_min(0)  # NaN is beyond a link's bounds
    return weights, value_and_gradient(log_likelihood, eta)[1].nan_to_num(0.0, 0.0, 0.0) + weights * eta


def improve(log_density: Callable[[Tensor], Tensor], space: Space, start: Tensor) -> Tensor:
    """A few steps towards the mode of a density of `space`'s points."""
    from scipy.optimize import minimize

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(log_density, start.new_tensor(point))
        if not (value.isfinite() and gradient.isfinite().all()):
            return 1e100, np.zeros_like(point)
        return -float(value), -gradient.cpu().double().numpy()

    bounds, options = [(-_REACH, _REACH)] * space.size, {"maxfun": _EVALUATIONS, "gtol": 0.1}
    return start.new_tensor(
        minimize(loss, start.tolist(), method="L-BFGS-B", jac=True, bounds=bounds, options=options).x
    )
