"""The Laplace approximation of paths with normal transitions, by an iterated extended Kalman smoother.

It is exact for a linear Gaussian model. It supplies first twists, a choice among starts and the curvature of
the likelihood; no draw and no reported evidence rests on it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.families.twist import Twist
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.modelling.series.state_algebra import Algebra
from inclusive_vi.modelling.series.state_distributions import StateNormal
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.modelling.target import reject_non_finite

_MOST_HALVINGS, _NUMBERS_PER_CALL = 30, 2**19


class Laplace(NamedTuple):
    """Twists centred on the likeliest paths, (settings, steps, series, ...), and (settings, series)."""

    twist: Twist
    log_evidence: Tensor


@torch.no_grad()
def laplace(
    model: StateSpaceModel, data: Batch, offsets: Tensor, start: Tensor | None = None, tolerance: float = 1e-3
) -> Laplace:
    """At each of `offsets`, (settings, series, size), from `start` or the prior's central path."""
    dynamics = model.dynamics(data, offsets[:, None])
    shape = (len(offsets), dynamics.steps, dynamics.series, *model.state_shape)
    paths = _central_paths(dynamics, shape) if start is None else start.expand(shape)
    height = reject_non_finite(dynamics.log_joint(paths))
    for _ in range(40):
        twist, move = _newton_step(dynamics, paths)
        before, log_evidence = height, height
        paths, height = _line_search(dynamics, paths, move, height)
        if not ((height - before) > tolerance).any():
            break
    priors = dynamics.priors(twist.centre)
    log_q = priors.log_prob(twist.centre) - twist.tilt_normal(priors)[1]
    return Laplace(twist, reject_non_finite(log_evidence - dynamics.total(log_q)))


def laplace_evidence(
    model: StateSpaceModel, data: Batch, offsets: Tensor, start: Tensor | None = None, tolerance: float = 1e-3
) -> Tensor:
    """For any number of settings, in bounded memory."""
    count = max(1, _NUMBERS_PER_CALL // (math.prod(data["y"].shape[:2]) * model.algebra.size**2))
    return torch.cat(
        [laplace(model, data, part, start, tolerance).log_evidence for part in offsets.split(count)]
    )


def _central_paths(dynamics: Dynamics, shape: tuple[int, ...]) -> Tensor:
    one_step = (shape[0], 1, *shape[2:])
    states = [dynamics.initial().mean.expand(one_step)]  # type: ignore[union-attr]
    for now in map(dynamics.observed.at, range(1, dynamics.steps)):
        mean = dynamics.transition(states[-1], now.inputs).mean.expand(one_step)  # type: ignore[union-attr]
        states.append(where_live(now.live, mean, states[-1], dynamics.axes))
    return torch.cat(states, 1)


def _newton_step(dynamics: Dynamics, paths: Tensor) -> tuple[Twist, Tensor]:
    """The optimal twists of the model linearised around these paths, and the move to its mean."""
    algebra = dynamics.algebra
    with torch.enable_grad():
        at = paths.detach().clone().requires_grad_()
        slope = _gradient(dynamics.log_emission(at), at)
        curvature = algebra.positive_part(-_jacobian(algebra, slope, at).nan_to_num(0.0, 0.0, 0.0))
        priors = dynamics.priors(at)
        links = _jacobian(algebra, priors.mean, at).unbind(1)  # of each step's successor
    slopes, precisions = list(slope.detach().nan_to_num(0.0, 0.0, 0.0).unbind(1)), list(curvature.unbind(1))
    gaps = (priors.mean.detach() - paths).unbind(1)
    roots = priors.root.detach().expand((*paths.shape, *algebra.shape)).unbind(1)
    zero, covariances = paths.new_zeros(()), []
    for step in reversed(range(dynamics.steps)):
        precision = precisions[step]
        tilted, _ = Twist(zero, slopes[step], precision).tilt_normal(
            StateNormal(algebra, gaps[step], roots[step])
        )
        covariance = algebra.times(tilted.root, algebra.transpose(tilted.root))
        covariances.append(covariance)
        if step:
            link, passed = links[step - 1], slopes[step] - algebra.apply(precision, tilted.mean)
            softened = precision - algebra.sandwich(precision, covariance)
            slopes[step - 1] = slopes[step - 1] + algebra.apply(algebra.transpose(link), passed)
            precisions[step - 1] = precisions[step - 1] + algebra.sandwich(link, softened)
    moves: list[Tensor] = []
    for step, covariance in enumerate(reversed(covariances)):
        gap = gaps[step] + algebra.apply(links[step - 1], moves[-1]) if step else gaps[0]
        moves.append(gap + algebra.apply(covariance, slopes[step] - algebra.apply(precisions[step], gap)))
    move = where_live(dynamics.spans.live, torch.stack(moves, 1), 0.0, algebra.axes)
    return Twist(paths, torch.stack(slopes, 1), torch.stack(precisions, 1)), move


def _line_search(dynamics: Dynamics, paths: Tensor, move: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """Each series halves its own move until it is no worse off."""
    waiting = torch.ones_like(height, dtype=torch.bool)
    for halving in range(_MOST_HALVINGS):
        trial = paths + move * 0.5**halving
        reached = reject_non_finite(dynamics.log_joint(trial))
        better = waiting & (reached >= height - 1e-9 * (1 + height.abs())) & reached.isfinite()
        paths = torch.where(better.reshape(len(paths), 1, -1, *[1] * dynamics.algebra.axes), trial, paths)
        height, waiting = torch.where(better, reached, height), waiting & ~better
        if not waiting.any():
            break
    return paths, height


def _gradient(values: Tensor, at: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(at)
    return torch.autograd.grad(values.sum(), at, create_graph=True, materialize_grads=True)[0]


def _jacobian(algebra: Algebra, values: Tensor, at: Tensor) -> Tensor:
    """Where each step's vector depends on one step's state alone."""
    if not algebra.axes:
        return _gradient(values, at).detach()
    return torch.stack([_gradient(entry, at) for entry in values.unbind(-1)], -2).detach()
