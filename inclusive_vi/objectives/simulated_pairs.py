"""Score climbing at simulated pairs, which need no Markov chain."""

import torch
from torch import Tensor

from inclusive_vi.families.family import Family
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.simulated import DROPPED, simulated_points
from inclusive_vi.modelling.target import Target

_FAR = 20.0  # nats beyond a batch's usual loss


def pairs_loss(target: Target, family: Family, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
    """-log q at each pair. A model's own parameters climb log p there, and so learn the simulator's density."""
    points = simulated_points(target, batch)
    usable = points.isfinite().all(-1)
    points = points.where(usable[:, None], 0.0)
    losses = -family(batch).log_prob(points[None])[0]
    cross_entropy = (usable * _tamed(losses)).mean()
    loss = cross_entropy
    if target.learns:
        loss = loss + (usable * _tamed(-target.log_density(points[None], batch)[0])).mean()
    dropped = batch[DROPPED].mean()
    return loss, {"cross_entropy": cross_entropy.detach(), "dropped": dropped / (1 + dropped)}


def _tamed(losses: Tensor) -> Tensor:
    """Far out, a loss grows only as its logarithm. One draw from a heavy tail would stall Adam for long after.

    The limit allows for many coordinates, whose losses differ more, so that it leaves a good q as it is.
    """
    usual = losses.detach().median()
    reach = _FAR + 10 * (losses.detach() - usual).abs().median()
    excess = (losses - usual - reach).clamp_min(0)
    return torch.minimum(losses, usual + reach) + reach * (excess / reach).log1p()
