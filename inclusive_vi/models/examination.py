"""A first try of a model, before any fit: does it run, can it be batched, is it ever finite?"""

from contextlib import suppress

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, suggest, warn
from inclusive_vi.models.rows import Batch, Rows
from inclusive_vi.models.target import FullDensity, Target, count_rows, value_and_gradient
from inclusive_vi.randomness import Noise

_TRIAL_ROWS = 7  # unlike common latent sizes, so that a wrong broadcast shows


def check_rows(target: Target, rows: Rows) -> None:
    if target.has_likelihood and not rows.count:
        raise InclusiveVIError(
            f"{type(target.model).__name__} has a likelihood, but was given no data. Pass data, or --data.path."
        )
    if rows.count and not (target.has_likelihood or target.model.sequential):
        raise InclusiveVIError(
            "Data was given, but the model has no likelihood to use it. Define predictive or log_likelihood "
            "on an ivi.Model; a bare log density holds its own data."
        )
    if target.model.defines("check"):
        for batch in rows.chunks(2**16):
            target.model.check(batch)


def settle_batching(target: Target, rows: Rows) -> None:
    """Choose the fastest way to batch the model that works. Only a loop's own failure is the model's fault."""
    if target.structure == "sequential":
        return
    batch = rows.take(slice(0, _TRIAL_ROWS) if rows.count > 2**13 else slice(None))
    noise = Noise("trial", dtype=rows.dtype, device=rows.device)
    points = 0.5 * noise.normal((8, target.shared_space.size))
    row_points = points.new_zeros((8, count_rows(batch), target.row_space.size))

    def evaluate(points: Tensor) -> Tensor:
        if target.structure == "shared":
            return target.log_density(points, batch)
        if target.structure == "per_row":
            return target.log_row_density(row_points, batch)
        return target.log_prior(points) + target.log_row_density(row_points, batch, points).sum(-1)

    reason = ""
    for target.batcher.tolerant in (False, True):
        try:
            value_and_gradient(evaluate, points)
            return
        except InclusiveVIError:
            raise
        except Exception as error:
            reason = str(error).strip().partition("\n")[0][:200]
    target.batcher.looped = True
    try:
        with torch.no_grad():
            evaluate(points)
    except KeyError as error:
        known = [*target.latents, *batch]
        raise InclusiveVIError(
            f"The model asked for {error}, which is neither a latent nor in the data. "
            f"{suggest(str(error.args[0]), known)}"
        ) from error
    warn(f"The model cannot be batched by vmap, so draws are taken in a slow loop. vmap said: {reason}")
    if target.structure == "shared":
        target.differentiable = _autograd_follows(target, batch, points[:2])


def _autograd_follows(target: Target, batch: Batch, points: Tensor) -> bool:
    """`.item()` and NumPy calls drop terms from a gradient without any error."""
    with suppress(RuntimeError):
        _, gradient = value_and_gradient(lambda at: target.log_density(at, batch), points)
        rows = Rows(batch)
        rows.dtype, rows.device = points.dtype, points.device
        expected = FullDensity(target, rows).difference_gradient(points)
        error = (gradient - expected).abs() / (1 + expected.abs().amax(-1, keepdim=True))
        return not bool((error.nan_to_num(0.0, 0.0) > 1e-2).any())
    return False


def finite_points(density: FullDensity, count: int, noise: Noise) -> Tensor:
    """Scattered points with a finite density, in opposite pairs so that modes on both sides are met."""
    size = density.target.space.size
    found = []
    for reach, tries in (
        (2.0, count),
        (0.2, 4 * count),
        (2.0, 16 * count),
        (10.0, 32 * count),
        (1e3, 32 * count),
    ):
        half = reach * (2 * noise.uniform((tries // 2, size)) - 1)
        half[3::4] *= 4
        points = torch.stack([half, -half], 1).flatten(0, 1)
        found.append(points[density(points).isfinite()])
        if sum(map(len, found)) >= count:
            break
    points = torch.cat(found)[:count]
    if not len(points):
        raise InclusiveVIError(
            "The log density was NaN or infinite at every point tried. Check the data for missing values, and "
            "that each latent has its support, such as constraints.positive for a scale."
        )
    return points
