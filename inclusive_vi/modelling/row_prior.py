"""Where the prior of per-row latents lies, so that an encoder can start there whatever their units."""

import torch
from torch import Tensor

from inclusive_vi.devices import HOST
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.simulated import simulate_rows, simulated_points
from inclusive_vi.modelling.target import Target, reject_non_finite
from inclusive_vi.randomness import Noise

_ROWS, _SWEEPS = 256, 150
_WIDEST = 1e6  # a chain that spreads this far is on an improper prior


@torch.no_grad()
def row_prior_moments(target: Target, rows: Rows) -> tuple[Tensor, Tensor]:
    """A robust centre and sd of each unconstrained coordinate; 0 and 1 where those are near enough."""
    noise = Noise("row prior", dtype=rows.dtype, device=rows.device)
    batch = rows.take(noise.integers(rows.count, (_ROWS,)))
    if target.schema.simulations:
        points = simulated_points(target, batch)
    elif target.model.defines("simulate"):
        points = simulate_rows(target, batch, noise)[0]
    else:
        points = _walk_to_prior(target, batch, noise)
    low, centre, high = points.nanquantile(points.new_tensor([0.16, 0.5, 0.84]), dim=0)
    spread = (high - low) / 2
    standard = (centre.abs() < 0.3) & (spread.log().abs() < 0.3)
    usable = (spread > 0) & (spread < _WIDEST) & ~standard
    return torch.where(usable, centre, 0.0), torch.where(usable, spread, 1.0)


def _walk_to_prior(target: Target, batch: Batch, noise: Noise) -> Tensor:
    """Random-walk Metropolis, one chain a row. Each coordinate's step doubles or halves until it suits.

    Discrete latents keep values drawn uniformly, since only the others need a scale.
    """
    size = target.space.size

    def log_prior(points: Tensor) -> Tensor:
        values, log_jacobian = target.space.constrain_with_jacobian(points)
        with validation(False):
            return reject_non_finite(target.model.log_row_prior(values, batch) + log_jacobian)

    points = noise.normal((_ROWS, size))
    for name, choices in target.space.choices.items():
        index = noise.integers(choices.classes, (_ROWS, choices.variables))
        points[:, target.space.slices[name]] = choices.entries(index, points.dtype).to(points.device)
    axes = target.space.continuous_mask(HOST).nonzero()[:, 0].tolist()
    if len(axes) > 32:  # the cost grows with the coordinates, and so many are seldom in units of their own
        return points
    level, steps = log_prior(points), points.new_ones(size)
    for axis in axes * _SWEEPS:
        proposal = points.clone()
        proposal[:, axis] += steps[axis] * noise.normal((_ROWS,))
        proposed = log_prior(proposal)
        accepted = noise.uniform((_ROWS,)).log() < proposed - level
        points, level = (
            torch.where(accepted[:, None], proposal, points),
            torch.where(accepted, proposed, level),
        )
        steps[axis] = (steps[axis] * (4 * (accepted.to(steps.dtype).mean() - 0.35)).exp()).clamp_max(_WIDEST)
    return points
