"""The correction of an encoder that scales with the latents: annealing from its draws, and then HMC."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.correction.chain_checks import check_chains
from inclusive_vi.correction.per_row.row_chains import RowChains, fit_gaussians
from inclusive_vi.estimators.chains import Chains
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise

CHAINS = 64
_TEMPERATURES, _TUNING_MOVES = 16, (6, 10)
_ROUNDS = (32, 32, 64, 128, 256)  # moves, for the rows that still need them


class Sampled(NamedTuple):
    """For each row, on the first axis.

    Attributes:
        mean: Of the latents in their own supports, as is `sd`.
        failed: Whether its chains fail the checks that those of shared latents face.
        log_weights: Of annealed importance sampling, (rows, chains).
        points: (rows, draws, size), picked at random from the chains.
    """

    mean: Tensor
    sd: Tensor
    failed: Tensor
    log_weights: Tensor
    points: Tensor


def obstacle_to_hmc(target: Target) -> str | None:
    if target.space.discrete:
        return "the latents are discrete"
    return None if target.differentiable else "the model has no gradients"


@torch.no_grad()
def sample_rows(approximation: Approximation, batch: Batch, draws: int, noise: Noise) -> Sampled:
    target, rows, q = approximation.target, count_rows(batch), approximation.family(batch)
    log_density = partial(target.log_density, batch=batch)
    points = q.sample(noise.normal((CHAINS, rows, approximation.family.noise_size)))
    first_step = points.new_full((rows,), min(0.5, target.space.size**-0.25))
    chains = RowChains(points, fit_gaussians(points), first_step, noise)
    temperatures = torch.linspace(0, 1, _TEMPERATURES + 1)[1:]
    chains.anneal(q.log_prob, log_density, temperatures.square(), adaptive=True)
    for moves in _TUNING_MOVES:
        chains.gaussians = fit_gaussians(chains.run(log_density, moves, 2.0)[0][2:].flatten(0, 1))
    chains.run(log_density, _TUNING_MOVES[0], 1.5)
    # A second pass starts from what the chains have learned, and adapts nothing, so its weights are unbiased.
    gaussians = chains.gaussians
    fresh = RowChains(gaussians.push(noise.normal(points.shape)), gaussians, chains.step_size, noise)
    log_weights = fresh.anneal(gaussians.log_prob, log_density, temperatures, adaptive=False)
    found = _until_sure(target, batch, chains, draws)
    mean, sd, failed, kept = map(torch.stack, zip(*found, strict=True))
    lost = ~log_density(chains.points).isfinite().all(0)
    mean, sd = (figure.masked_fill(lost[:, None], math.nan) for figure in (mean, sd))
    return Sampled(mean, sd, failed | lost, log_weights.mT, kept)


def _until_sure(target: Target, batch: Batch, chains: RowChains, draws: int) -> list[tuple[Tensor, ...]]:
    """Each row's mean, sd, failure and draws. A row leaves the batch once it passes.

    One whose chains diverge goes on with half the step, and must then have a round without that.
    """
    found: dict[int, tuple[Tensor, ...]] = {}
    rows = torch.arange(count_rows(batch), device=chains.points.device)
    points = chains.points[None][:0]
    for moves in _ROUNDS:
        own = {name: tensor[rows] for name, tensor in batch.items()}
        more, diverged = chains.run(partial(target.log_density, batch=own), moves)
        points, shares = torch.cat([points, more]), diverged.to(more.dtype).mean((0, 1))
        chains.step_size = torch.where(shares > 0, chains.step_size / 2, chains.step_size)
        unsure = []
        for place, row in enumerate(rows.tolist()):
            visited = points[:, :, place]
            run = Chains("hmc", visited, torch.ones_like(visited[..., 0]), divergences=float(shares[place]))
            check, flat = check_chains(run, target.space), visited.flatten(0, 1)
            values = target.space.flatten(flat)
            kept = flat[chains.noise.permutation(max(draws, len(flat)))[:draws] % len(flat)]
            found[row] = values.mean(0), values.std(0), rows.new_tensor(bool(check.problems)).bool(), kept
            unsure += [place] * bool(check.problems or check.error > check.aim)
        if not unsure or progress.cut_short():
            break
        left = rows.new_tensor(unsure)
        rows, chains, points = rows[left], chains.of_rows(left), points[:, :, left]
    return [found[row] for row in sorted(found)]
