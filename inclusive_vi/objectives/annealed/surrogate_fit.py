"""Weights that make a few rows pull as the whole table does, wherever the base has its mass."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from inclusive_vi.families.family import Family
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import FullDensity, Target, value_and_gradient
from inclusive_vi.randomness import Noise

_PROBES, _EQUATIONS_PER_WEIGHT, _FEWEST_DIRECTIONS = 16, 4, 32
_WIDTH = 0.25  # of a central difference, in sds of the base
_RELUCTANCE = 0.3  # the squared error of the force that must go, for every weight to move by the mean weight
_LEAST_WEIGHT = 1e-3
_JITTER = 3.0  # how far a learned parameter wanders, in units of the optimiser's step
_MOST_WEIGHTS = 1024  # that are fitted apart; the cost is their cube


@torch.no_grad()
def fitted_weights(
    target: Target, family: Family, rows: Rows, chosen: Batch, weights: Tensor, rate: float, noise: Noise
) -> Tensor:
    """Non-negative least squares on the likelihood's gradient on all rows, at draws of the base.

    What the draws leave open stays near `weights`, which come back unchanged if no draw is finite.
    """
    from scipy.optimize import nnls

    count = min(len(weights), _MOST_WEIGHTS)
    group = torch.arange(len(weights)) % count
    directions = max(_FEWEST_DIRECTIONS, _EQUATIONS_PER_WEIGHT * count // _PROBES)
    by_row, wanted = _slopes(target, family, rows, chosen, directions, _JITTER * rate, noise)
    if not len(wanted):
        return weights
    old = weights.cpu().double()
    totals = old.new_zeros(count).index_add(0, group, old)
    shares = old / totals[group] * totals.mean()
    design = by_row.new_zeros(len(wanted), count).index_add(1, group, by_row * shares)
    ridge = (_RELUCTANCE * len(wanted) / count) ** 0.5
    system = torch.cat([design, ridge * torch.eye(count, dtype=design.dtype)])
    goal = torch.cat([wanted, ridge * totals / totals.mean()])
    try:
        solution = torch.from_numpy(nnls(system.numpy(), goal.numpy(), maxiter=30 * count)[0])
    except RuntimeError:  # it did not converge
        return weights
    return (shares * solution[group]).clamp_min(_LEAST_WEIGHT).to(weights)


def _slopes(
    target: Target, family: Family, rows: Rows, chosen: Batch, directions: int, jitter: float, noise: Noise
) -> tuple[Tensor, Tensor]:
    """Along random directions from each draw: of each chosen row's log likelihood, and of the table's."""
    base, slopes = family(), []
    for white in noise.normal((_PROBES, family.noise_size)).chunk(_PROBES // 2 if target.learns else 1):
        with _shaken(target, jitter, noise):
            points = base.sample(white)
            gradients = FullDensity(target, rows).with_gradient(points)[1]
            gradients = gradients - value_and_gradient(target.log_prior, points)[1]
            offsets = _WIDTH * noise.normal((len(white), directions, family.noise_size))
            ends = base.sample(white[:, None] + torch.stack([offsets, -offsets]))
            whole = ((ends - points[:, None]) * gradients[:, None]).sum(-1, keepdim=True)
            values = torch.cat([target.log_likelihood(ends, chosen), whole], -1)
        slopes.append(torch.sub(*values).flatten(0, 1) / (2 * _WIDTH))
    table = torch.cat(slopes).cpu().double()
    table = table[table.isfinite().all(1)]
    return table[:, :-1], table[:, -1]


@contextmanager
def _shaken(target: Target, jitter: float, noise: Noise) -> Iterator[None]:
    """The model's learned parameters are moved about, as training will move them before the next fit."""
    learned = [
        (parameter, parameter.clone()) for parameter in target.model.parameters() if parameter.requires_grad
    ]
    try:
        for parameter, _ in learned:
            parameter.add_(jitter * noise.normal(parameter.shape))
        yield
    finally:
        for parameter, before in learned:
            parameter.copy_(before)
