"""Ordered supports, correlation factors, and supports written down as plain data."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    CorrCholeskyTransform,
    ExpTransform,
    StickBreakingTransform,
    Transform,
    biject_to,
    constraints,
)
from torch.nn.functional import logsigmoid, pad, softplus

from inclusive_vi.component import ForeignCodeError


class _Ordered(constraints.Constraint):
    """Vectors whose entries increase."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value[..., 1:] > value[..., :-1]).all(-1)


class _PositiveOrdered(_Ordered):
    """Vectors whose entries are positive and increase."""

    def check(self, value: Tensor) -> Tensor:
        return super().check(value) & (value[..., 0] > 0)


ordered = _Ordered()
positive_ordered = _PositiveOrdered()


class _OrderedTransform(Transform):
    domain = constraints.real_vector
    codomain = ordered
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :1], x[..., 1:].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([y[..., :1], y.diff(dim=-1).log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., 1:].sum(-1)


class CorrelationFactor(CorrCholeskyTransform):
    """torch's map, but without its boolean masks, which wait for a device and cannot be compiled."""

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        row, column = (axis := torch.arange(size, device=x.device))[:, None], axis
        places = torch.where(column < row, row * (row - 1) // 2 + column + 1, 0).flatten()
        lower = pad(x, (1, 0)).index_select(-1, places).unflatten(-1, (size, size))
        log_length_left = pad(_log_sech(lower)[..., :-1], (1, 0)).cumsum(-1)
        return (lower.tanh() + (column == row)) * log_length_left.exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: Any = None) -> Tensor:
        row, column = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=x.device)
        return ((row - column + 1) * _log_sech(x)).sum(-1)


def _log_sech(x: Tensor) -> Tensor:
    """Half of log(1 - tanh(x)^2)."""
    return math.log(2) - x - softplus(-2 * x)


class StickBreaking(StickBreakingTransform):
    """torch's map to a simplex, worked in logs. Its own rounds away a last share under 1e-16 of the one before."""

    def _call(self, x: Tensor) -> Tensor:
        logits = x - torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()
        taken, left = logsigmoid(logits), logsigmoid(-logits).cumsum(-1)
        return (pad(taken, [0, 1]) + pad(left, [1, 0])).exp().clamp_min(torch.finfo(x.dtype).tiny)


biject_to.register(_Ordered, lambda _: _OrderedTransform())
biject_to.register(_PositiveOrdered, lambda _: ComposeTransform([_OrderedTransform(), ExpTransform()]))

# The keys are part of the stored format; torch's own class names are private.
_STORABLE: dict[str, type] = {
    "real": type(constraints.real),
    "greater_than": constraints.greater_than,
    "greater_than_eq": constraints.greater_than_eq,
    "less_than": constraints.less_than,
    "interval": constraints.interval,
    "half_open_interval": constraints.half_open_interval,
    "simplex": type(constraints.simplex),
    "corr_cholesky": type(constraints.corr_cholesky),
    "independent": constraints.independent,
    "cat": constraints.cat,
    "stack": constraints.stack,
    "boolean": type(constraints.boolean),
    "one_hot": type(constraints.one_hot),
    "integer_interval": constraints.integer_interval,
    "ordered": _Ordered,
    "positive_ordered": _PositiveOrdered,
}


def describe_support(value: Any) -> Any:
    if isinstance(value, constraints.Constraint):
        names = {cls: name for name, cls in _STORABLE.items()}
        if type(value) not in names:
            return {"support": type(value).__qualname__, "arguments": {}}
        arguments = {name: describe_support(item) for name, item in vars(value).items()}
        return {"support": names[type(value)], "arguments": arguments}
    if isinstance(value, list | tuple):
        return [describe_support(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().cpu()
    return value.tolist() if hasattr(value, "tolist") else value


def rebuild_support(description: Any) -> Any:
    if isinstance(description, list):
        return [rebuild_support(item) for item in description]
    if not isinstance(description, dict):
        return description
    if description["support"] not in _STORABLE:
        raise ForeignCodeError(f"The support '{description['support']}' is not part of inclusive_vi.")
    arguments = {name: rebuild_support(item) for name, item in description["arguments"].items()}
    return _STORABLE[description["support"]](**arguments)
