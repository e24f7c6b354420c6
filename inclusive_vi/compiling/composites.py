"""Operations written in terms of those that have rules."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.compiling.statements import NotCompilable


def _cross_entropy(
    logits: Tensor, labels: Tensor, weight: Any, positive_weight: Any, reduction: int
) -> Tensor:
    if weight is not None or positive_weight is not None or reduction:
        raise NotCompilable("there is no rule for a weighted or reduced cross entropy")
    return (1 - labels) * logits - torch.nn.functional.logsigmoid(logits)


def _log_sum_exp(values: Tensor, axes: list[int], keep: bool) -> Tensor:
    largest = values.amax(axes, keepdim=True).nan_to_num(math.nan, 0.0, 0.0)
    total = (values - largest).exp().sum(axes, keepdim=keep).log()
    return total + largest.reshape(total.shape)


def _softmax(values: Tensor, axis: int, _: bool) -> Tensor:
    weights = (values - values.amax(axis, keepdim=True)).exp()
    return weights * weights.sum(axis, keepdim=True).reciprocal()


def _mean(values: Tensor, axes: Any = None, keep: bool = False, dtype: Any = None) -> Tensor:
    total = values.sum(axes if isinstance(axes, list | tuple) else None, keepdim=keep)
    return total * (total.numel() / values.numel())


def _variance(values: Tensor, axes: Any, correction: float | None, keep: bool) -> Tensor:
    total = (values - _mean(values, axes, True)).square().sum(axes, keepdim=keep)
    return total / (values.numel() / total.numel() - (1 if correction is None else correction))


def _extreme(
    reduce: Callable[..., Tensor], values: Tensor, axis: int | None = None, keep: bool = False
) -> Any:
    """Along an axis, with the first position that holds it."""
    if axis is None:
        return reduce(values)
    best, size = reduce(values, axis, keepdim=True), values.shape[axis]
    positions = torch.arange(size).view(size, *[1] * (values.ndim - 1 - axis % values.ndim))
    found = torch.where((values == best).logical_or(values.isnan()), positions, size).amin(axis, keep)
    return best.view(found.shape), found


def _position(reduce: Callable[..., Tensor], values: Tensor, axis: int | None, keep: bool) -> Tensor:
    if axis is not None:
        return _extreme(reduce, values, axis, keep)[1]
    return _extreme(reduce, values.flatten(), 0)[1].view([1] * values.ndim * keep)


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


# Those of torch take a second to import, and these are in many models.
COMPOSITES: dict[str, Callable[..., Any]] = {
    "binary_cross_entropy_with_logits": _cross_entropy,
    "logsumexp": _log_sum_exp,
    "mean": _mean,
    "var": _variance,
    "std": lambda *given: _variance(*given).sqrt(),
    "max": lambda values, *along: _extreme(torch.amax, values, *along),
    "min": lambda values, *along: _extreme(torch.amin, values, *along),
    "argmax": lambda *given: _position(torch.amax, *given),
    "argmin": lambda *given: _position(torch.amin, *given),
    "_log_softmax": lambda values, axis, _: values - values.logsumexp(axis, keepdim=True),
    "_softmax": _softmax,
    "_softmax_backward_data": lambda seed, shares, axis, _: (
        shares * (seed - (seed * shares).sum(axis, keepdim=True))
    ),
    "_log_softmax_backward_data": lambda seed, logs, axis, _: (
        seed - logs.exp() * seed.sum(axis, keepdim=True)
    ),
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda factor, upper: _cholesky_solve(
        torch.eye(factor.shape[-1], dtype=factor.dtype), factor, upper
    ),
    "addmm": lambda base, left, right, beta, alpha: beta * base + alpha * (left @ right),
}
