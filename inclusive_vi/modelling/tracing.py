"""A function of tensors as a flat graph, in the forms that Inductor compiles best on a CPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def trace(function: Callable[..., list[Tensor]], inputs: list[Tensor]) -> Any:
    from torch._decomp import get_decompositions
    from torch.fx.experimental.proxy_tensor import make_fx

    aten = torch.ops.aten
    hiding_log1p = [
        aten.softplus,
        aten.log_sigmoid_forward,
        aten.logaddexp,
        aten.binary_cross_entropy_with_logits,
    ]
    rewrites: dict[Any, Any] = {
        **get_decompositions(hiding_log1p),
        aten.log1p.default: log1p,
        aten.bmm.default: shared_product,
    }
    graph = make_fx(function, rewrites)(*inputs)
    for node in graph.graph.nodes:
        node.meta.pop("val", None)  # each has a fake mode of its own, which Inductor refuses
        if node.target in (aten.detach.default, aten.alias.default):
            node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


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
