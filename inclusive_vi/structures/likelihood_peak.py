"""How sharply the likelihood of each series peaks, and how far below the peak its learned parameters lie."""

import itertools
import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.families.laplace_paths import laplace_evidence
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.series.state_space import StateSpaceModel

_FLATTEST = 0.25  # a curvature, in the parameters' units; flatter directions promise gains only from far away
_WIDEST_SD = 2.5
_MOST_PARAMETERS = 24  # the curvature takes about their square in evaluations


class Peak(NamedTuple):
    """
    Attributes:
        covariance: Of the offsets, (series, size, size). NaN in the rows and columns of undetermined ones.
        shortfall: What a Newton step would add to each log likelihood, beyond noise. NaN if unknown.
    """

    covariance: Tensor
    shortfall: Tensor


def likelihood_peak(model: StateSpaceModel, data: Batch, draws: Tensor) -> Peak:
    """`draws` are posterior points in independent groups, (groups, draws, series, steps * size)."""
    series, size = model.offset.shape
    free = (model.unit[0] > 0).nonzero()[:, 0]
    covariance = draws.new_zeros((series, size, size))
    if not len(free):
        return Peak(covariance[: draws.shape[2]], draws.new_zeros(draws.shape[2]))
    if len(free) > _MOST_PARAMETERS or not model.dynamics(data).has_normal_transitions:
        return Peak(covariance + math.nan, draws.new_full((series,), math.nan))
    information = _information(model, data, free, model.dynamics(data).to_paths(draws.mean((0, 1))))
    known = information.isfinite().flatten(1).all(1)
    curvatures, axes = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0))
    inverse = (axes / curvatures.clamp_min(1e-4)[:, None]) @ axes.mT
    loose = inverse.diagonal(0, 1, 2) > _WIDEST_SD**2
    covariance[:, free[:, None], free] = inverse.masked_fill(loose[:, None] | loose[:, :, None], math.nan)
    slopes = torch.stack([_score(model, data, group)[:, free] for group in draws])
    along = (slopes[..., None] * axes).sum(-2)
    sure = (along.mean(0).abs() - 2 * along.std(0) / len(along) ** 0.5).clamp_min(0)
    shortfall = 0.5 * (sure.square() / curvatures.abs().clamp_min(_FLATTEST)).sum(-1)
    return Peak(covariance, torch.where(known, shortfall, math.nan))


def _score(model: StateSpaceModel, data: Batch, points: Tensor) -> Tensor:
    """The log likelihood's gradient, by Fisher's identity."""
    with torch.enable_grad():
        offset = model.offset.detach().requires_grad_()
        dynamics = model.dynamics(data, offset)
        total = dynamics.log_joint(dynamics.to_paths(points)).mean(0).sum()
        return torch.autograd.grad(total, offset, materialize_grads=True)[0]


def _information(model: StateSpaceModel, data: Batch, free: Tensor, paths: Tensor) -> Tensor:
    """Second differences of the Laplace approximation. Louis's identity would be lost in its own noise."""
    count, width = len(free), 0.5 / data["y"].shape[1] ** 0.5
    pairs = list(itertools.combinations(range(count), 2))
    axes = width * torch.eye(model.offset.shape[1], dtype=paths.dtype, device=paths.device)[free]
    moves = torch.stack([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    moves = torch.cat([torch.zeros_like(moves[:1]), moves, -moves])
    heights = laplace_evidence(model, data, model.offset + moves[:, None], paths, tolerance=1e-10)
    bends = (2 * heights[0] - heights[1:].unflatten(0, (2, -1)).sum(0)) / width**2
    information = bends[:count].mT.diag_embed()
    for bend, (i, j) in zip(bends[count:], pairs, strict=True):
        information[:, i, j] = information[:, j, i] = (bend - bends[i] - bends[j]) / 2
    return information


def parameter_columns(
    model: StateSpaceModel, covariance: Tensor, levels: dict[str, float]
) -> tuple[list[str], dict[str, Tensor]]:
    """Names such as phi[CAD], with each estimate, its standard error and its normal interval."""
    space, names = model.theta_space, []
    columns: dict[str, list[Tensor]] = {key: [] for key in ("mean", "sd", *levels, "mcse")}
    for name, latent in space.latents.items():
        if name in model.fixed:
            continue
        entries = [entry.removeprefix("[").removesuffix("]") for entry in latent.entry_names("")]
        names += [
            f"{name}[{series}{',' * bool(entry)}{entry}]"
            for series in model.series_names
            for entry in entries
        ]
        for key, value in _intervals(model, name, covariance, levels).items():
            columns[key].append(value.flatten())
    return names, {
        key: torch.cat(parts) if parts else covariance.new_zeros(0) for key, parts in columns.items()
    }


def _intervals(
    model: StateSpaceModel, name: str, covariance: Tensor, levels: dict[str, float]
) -> dict[str, Tensor]:
    def at(offset: Tensor) -> Tensor:
        return model.theta_at(offset)[name].reshape(*offset.shape[:-1], -1)

    own, estimate = model.theta_space.slices[name], at(model.offset)
    axes = torch.eye(model.offset.shape[1], dtype=covariance.dtype, device=covariance.device)[own, None]
    slopes = (at(model.offset + 1e-3 * axes) - at(model.offset - 1e-3 * axes)).permute(1, 2, 0) / 2e-3
    variances, sds = covariance[:, own, own], NormalDist().inv_cdf(max(levels.values()))
    if model.theta_space.latents[name].support.event_dim:  # entries depend on one another, as in a simplex
        sd = ((slopes @ variances) * slopes).sum(-1).sqrt()
        low, high = estimate - sds * sd, estimate + sds * sd
    else:  # the interval is normal before the constraint, so that it stays in the support
        sd = slopes.diagonal(0, 1, 2).abs() * variances.diagonal(0, 1, 2).sqrt()
        reach = sds * covariance.diagonal(0, 1, 2).sqrt()
        ends = at(model.offset - reach), at(model.offset + reach)
        low, high = torch.minimum(*ends), torch.maximum(*ends)
    ends_and_middle = dict(zip(levels, (low, estimate, high), strict=True))
    return {"mean": estimate, "sd": sd, **ends_and_middle, "mcse": estimate * math.nan}
