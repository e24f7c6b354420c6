"""Pareto k-hat: how heavy the tail of the importance weights is (Vehtari et al., 2024)."""

import math

import torch
from torch import Tensor

from inclusive_vi.modelling.target import reject_non_finite


def pareto_k(log_weights: Tensor) -> Tensor:
    """The shape of a generalised Pareto fitted to the largest weights along the first axis.

    Below 0.5 the weights have a finite variance; above 0.7 estimates from them are unreliable. Weights
    with no tail, such as equal ones, give 0. Too few draws to tell (20 or fewer) give infinity.
    """
    if (tail_size := _tail_size(len(log_weights))) < 5:
        return log_weights.new_full(log_weights.shape[1:], math.inf)
    top = reject_non_finite(log_weights.double()).movedim(0, -1).topk(tail_size + 1).values.flip(-1)
    return _fit_tail(top)[0].to(log_weights.dtype)


def pareto_smoothed(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The log weights with the largest replaced by the fitted tail's quantiles, and k-hat. It needs 25 draws."""
    size, values = _tail_size(len(log_weights)), log_weights.double().movedim(0, -1)
    top, places = (part.flip(-1) for part in values.topk(size + 1))
    shape, scale = (part[..., None] for part in _fit_tail(top))
    beyond = 1 - (torch.arange(size, dtype=top.dtype, device=top.device) + 0.5) / size
    tail = (top[..., :1] - top[..., -1:]).exp() + scale * (-shape * beyond.log()).expm1() / shape
    tail = torch.where(tail.isfinite(), tail.log().clamp_max(0) + top[..., -1:], top[..., 1:])
    return values.scatter(-1, places[..., 1:], tail).movedim(-1, 0), shape[..., 0]


def _tail_size(count: int) -> int:
    return math.ceil(min(0.2 * count, 3 * count**0.5))


def _fit_tail(top: Tensor) -> tuple[Tensor, Tensor]:
    """From ascending log weights. The scale is in units of the largest weight."""
    scaled = (top - top[..., -1:]).exp()
    shape, scale = _fit_shape(scaled[..., 1:] - scaled[..., :1])
    # A tail within 1% of flat is harmless whatever its shape, which may be that of rounding errors.
    flat = top[..., -1] - top[..., 0] < 0.01
    return torch.where(flat, 0.0, shape.nan_to_num(nan=math.inf, posinf=math.inf)), scale


def _fit_shape(excess: Tensor) -> tuple[Tensor, Tensor]:
    """Zhang and Stephens's (2009) estimate from ascending excesses, shrunk a little towards 0.5; and the scale."""
    count = excess.shape[-1]
    grid_size = 30 + int(count**0.5)
    steps = torch.arange(1, grid_size + 1, dtype=excess.dtype, device=excess.device)
    quartile = excess[..., int(count / 4 + 0.5) - 1, None]
    rates = 1 / excess[..., -1:] + (1 - (grid_size / (steps - 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-rates[..., None] * excess[..., None, :]).mean(-1)
    profile = count * ((-rates / shapes).log() - shapes - 1)
    rate = (rates * profile.softmax(-1)).sum(-1, keepdim=True)
    shape = torch.log1p(-rate * excess).mean(-1)
    return (count * shape + 10 * 0.5) / (count + 10), -shape / rate[..., 0]
