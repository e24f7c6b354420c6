"""Pairs of latents and rows from a simulator, each an exact draw of its row's posterior."""

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target, count_rows, reject_non_finite
from inclusive_vi.randomness import Noise

#: A simulated batch holds each latent under this and its name, and under DROPPED the simulations lost for each row.
SIMULATED = "simulated:"
DROPPED = SIMULATED + ":dropped"
_TESTED_ROWS, _MOVES, _MOST_SDS, _MOST_IMPOSSIBLE = 2048, 40, 4.5, 0.02


def fresh_pairs(target: Target, rows: Rows, count: int, noise: Noise) -> tuple[Tensor, Batch] | None:
    """Points, (pairs, size), and the rows that they gave, on which q was not trained. None with no simulator.

    They come from the fit's `Simulations`, or else from `Model.simulate`. There are fewer than `count` if fewer
    simulations were held out, or some lay on the edge of a support.
    """
    if (batch := rows.simulate(count, noise)) is not None:
        points = simulated_points(target, batch)
        batch = {name: tensor for name, tensor in batch.items() if not name.startswith(SIMULATED)}
    elif target.model.defines("simulate") and rows.count:
        points, batch = simulate_rows(target, rows.take(noise.integers(rows.count, (count,))), noise)
    else:
        return None
    usable = points.isfinite().all(-1)
    return points[usable], {name: tensor[usable] for name, tensor in batch.items()}


def simulated_points(target: Target, batch: Batch) -> Tensor:
    """Of a batch of `Simulations`. A draw on the edge of its support has no image, and is not finite."""
    points = _points(target, _latents(batch), count_rows(batch), "draw")
    return points.to(batch[DROPPED].dtype)


def simulate_rows(target: Target, batch: Batch, noise: Noise) -> tuple[Tensor, Batch]:
    """Points from `Model.simulate`, and `batch` with the rows that they give."""
    model, rows = target.model, count_rows(batch)
    with validation(False):
        latents, simulated = model.simulate(noise.normal(model.simulation_noise_shape(rows)), batch)
    return _points(target, latents, rows, "simulate").to(noise.dtype), batch | simulated


def _latents(batch: Batch) -> Values:
    names = [name for name in batch if name.startswith(SIMULATED) and name != DROPPED]
    return {name.removeprefix(SIMULATED): batch[name] for name in names}


def _points(target: Target, latents: Values, rows: int, source: str) -> Tensor:
    for name, latent in target.latents.items():
        if name not in latents:
            raise InclusiveVIError(f"{source} must return the latent '{name}'. {suggest(name, latents)}")
        if (found := tuple(latents[name].shape)) != (rows, *latent.shape):
            raise InclusiveVIError(
                f"{source} must return latents of the shapes that the model declares: for '{name}' and "
                f"{rows} rows, {(rows, *latent.shape)} and not {found}."
            )
    return target.space.unconstrain(latents)


def require_simulable(target: Target) -> None:
    if target.schema.simulations and (target.shared_space.latents or target.model.sequential):
        raise InclusiveVIError(
            "Simulations train an encoder, for which each simulated data set is a row with latents of its own. "
            "Write an ivi.Model whose latents all have per_row=True, with their prior in log_row_prior."
        )


@torch.no_grad()
def disagreement(target: Target, rows: Rows, noise: Noise) -> str | None:
    """How the simulator and the model's densities differ, if a test can tell.

    If each pair is a posterior draw, random-walk Metropolis from it is as likely to end with the log density,
    or any coordinate, higher as lower. That holds whatever the tails, bounds and modes, and needs no encoder.
    """
    if not target.schema.simulations or target.learns or not rows.count:
        return None
    batch = rows.take(slice(0, _TESTED_ROWS))
    first = simulated_points(target, batch)
    start = reject_non_finite(target.log_density(first, batch))
    found = "The simulator and the model disagree: "
    mend = " The encoder learns the simulator's posterior, and corrections aim at the model's. Make them the same."
    possible = start.isfinite()
    if (share := 1 - float(possible.float().mean())) > _MOST_IMPOSSIBLE:
        return f"{found}{share:.0%} of the simulated pairs have no density under the model.{mend}"
    first, start, batch = (
        first[possible],
        start[possible],
        {name: item[possible] for name, item in batch.items()},
    )
    spread = first.quantile(first.new_tensor([0.16, 0.84]), dim=0).diff(dim=0)
    points, level = first, start
    for _ in range(_MOVES):
        proposal = _symmetric_proposal(target.space, points, spread, noise)
        proposed = reject_non_finite(target.log_density(proposal, batch))
        accepted = noise.uniform(level.shape).log() < proposed - level
        points, level = (
            torch.where(accepted[:, None], proposal, points),
            torch.where(accepted, proposed, level),
        )
    signs = torch.cat([(level - start)[:, None], points - first], 1).sign()
    scores = signs.sum(0) / signs.abs().sum(0).clamp_min(1).sqrt()
    if scores.abs().max() < _MOST_SDS + 0.2 * torch.tensor(len(scores)).log():
        return None
    worst = int(scores.abs().argmax())
    if worst:
        name = next(name for name, entries in target.space.slices.items() if worst <= entries.stop)
        side = "above" if scores[worst] > 0 else "below"
        how = f"given a simulated row, the model puts '{name}' {side} its true value too often"
    else:
        side = "less" if scores[0] > 0 else "more"
        how = (
            f"the simulated pairs are {side} probable than the model's own would be, as when a scale differs"
        )
    return f"{found}{how} ({scores[worst].abs():.0f} standard errors).{mend}"


def _symmetric_proposal(space: Space, points: Tensor, spread: Tensor, noise: Noise) -> Tensor:
    """Steps of every size from a thousandth of the prior's spread up, and now and then a new discrete value."""
    scale = spread * 10 ** (-3 * noise.uniform((len(points), 1))) * 0.5
    proposal = points + scale * noise.normal(points.shape) * space.continuous_mask(points.device)
    for name, choices in space.choices.items():
        index = choices.class_of(points[:, space.slices[name]])
        other = (choices.classes * noise.uniform(index.shape)).long()
        changed = noise.uniform(index.shape) < 0.5 / choices.variables
        proposal[:, space.slices[name]] = choices.entries(torch.where(changed, other, index), points.dtype)
    return proposal
