"""Statistics of many units' posteriors together: simulation-based calibration, and which latents are in use."""

import math

import torch
from torch import Tensor

#: Of a latent's variance. From Burda et al. (2016), whose latents have unit variance.
ACTIVE_SHARE = 0.01


def fractional_ranks(truth: Tensor, draws: Tensor, uniform: Tensor) -> Tensor:
    """Where the truth lies among `draws`, (count, ...). Uniform on (0, 1) if it is one more draw, even with ties."""
    below, tied = (draws < truth).sum(0), (draws == truth).sum(0)
    return (below + uniform * (tied + 1)) / (len(draws) + 1)


def distance_from_uniform(ranks: Tensor) -> Tensor:
    """Kolmogorov's distance for each column: of the ranks, which a shift moves, or of the folded ranks, which show a
    wrong width sooner (Vehtari et al., 2021), whichever is greater."""
    ordered = torch.stack([ranks, (2 * ranks - 1).abs()]).sort(1).values
    middles = (torch.arange(len(ranks)).to(ranks)[:, None] + 0.5) / len(ranks)
    return (ordered - middles).abs().amax((0, 1)) + 0.5 / len(ranks)


def distance_by_chance(count: int, columns: int, chance: float) -> float:
    """What any column's distance passes with at most this chance, if all are uniform (Massart, 1990)."""
    return math.sqrt(math.log(4 * columns / chance) / (2 * count))


def explained_shares(points: Tensor) -> Tensor:
    """Of each entry's variance over (draws, units, entries), the share that lies between the units' means.

    Make all units' draws from the same noise, so that their means differ only as far as q reads the units.
    """
    return (points.mean(0).var(0) / points.var((0, 1))).nan_to_num(0.0).clamp_max(1.0)
