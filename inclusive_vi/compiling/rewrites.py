"""Operations in the forms that Inductor compiles best on a CPU."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.torch_internals.dispatch import decomposition, name_of

_HIDING_LOG1P = ("softplus", "log_sigmoid_forward", "logaddexp", "binary_cross_entropy_with_logits")


def for_inductor(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    name = name_of(func)
    rewrite: Any = (
        decomposition(func) if name in _HIDING_LOG1P else {"log1p": log1p, "bmm": shared_product}.get(name)
    )
    return rewrite(*args, **kwargs) if rewrite else NotImplemented


def log1p(value: Tensor) -> Tensor:
    """Kahan's form, which is as exact, and several times faster than the vectorised `log1p`."""
    total = 1 + value
    return torch.where((total == 1) | total.isposinf(), value, total.log() * (value / (total - 1)))


def shared_product(left: Tensor, right: Tensor) -> Any:
    """vmap repeats the data for each draw, and multiplies batches; one plain product does the same."""
    if len(left) > 1 and right.stride(0) == 0:
        return torch.mm(left.flatten(0, 1), right[0]).unflatten(0, left.shape[:2])
    if len(left) > 1 and left.stride(0) == 0:
        return shared_product(right.mT, left.mT).mT.contiguous()
    return NotImplemented
