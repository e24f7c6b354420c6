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
    count = len(log_weights)
    tail_size = math.ceil(min(0.2 * count, 3 * count**0.5))
    if tail_size < 5:
        return log_weights.new_full(log_weights.shape[1:], math.inf)
    top = reject_non_finite(log_weights.double()).movedim(0, -1).topk(tail_size + 1).values.flip(-1)
    scaled = (top - top[..., -1:]).exp()
    shape = _fit_shape(scaled[..., 1:] - scaled[..., :1]).nan_to_num(nan=math.inf, posinf=math.inf)
    # A tail within 1% of flat is harmless whatever its shape, which may be that of rounding errors.
    flat = top[..., -1] - top[..., 0] < 0.01
    return torch.where(flat, 0.0, shape).to(log_weights.dtype)


def _fit_shape(excess: Tensor) -> Tensor:
    """Zhang and Stephens's (2009) estimate from ascending excesses, shrunk a little towards 0.5."""
    count = excess.shape[-1]
    grid_size = 30 + int(count**0.5)
    steps = torch.arange(1, grid_size + 1, dtype=excess.dtype, device=excess.device)
    quartile = excess[..., int(count / 4 + 0.5) - 1, None]
    rates = 1 / excess[..., -1:] + (1 - (grid_size / (steps - 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-rates[..., None] * excess[..., None, :]).mean(-1)
    profile = count * ((-rates / shapes).log() - shapes - 1)
    rate = (rates * profile.softmax(-1)).sum(-1, keepdim=True)
    return (count * torch.log1p(-rate * excess).mean(-1) + 10 * 0.5) / (count + 10)
