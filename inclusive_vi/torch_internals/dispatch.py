"""ATen's operations, as they are seen below `vmap` and autograd."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor
from torch.autograd import graph
from torch.overrides import _get_current_function_mode_stack as function_modes
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode_stack

__all__ = ["function_modes"]


class DispatchMode(TorchDispatchMode):
    """Sees every operation of this thread. torch's own modes also set global flags, which threads leave wrong."""

    #: Whether it must see all work, so that none may be done by compiled code.
    traces = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import Dynamo, which takes seconds

    def __enter__(self) -> Self:
        torch._C._push_on_torch_dispatch_stack(self)
        return self

    def __exit__(self, *_: Any) -> None:
        torch._C._pop_torch_dispatch_stack(None)


def is_traced() -> bool:
    """Whether a tracer in this thread would take the results of compiled code for constants."""
    return any(getattr(mode, "traces", True) for mode in _get_current_dispatch_mode_stack())


def name_of(operation: Any) -> str:
    """Without its overload: "add" for `aten.add.Tensor`."""
    return operation.overloadpacket.__name__


def is_mutable(operation: Any) -> bool:
    return operation._schema.is_mutable


@cache
def defaults(operation: Any) -> dict[str, Any]:
    """Of every argument, in order. It is None where there is no default."""
    return {argument.name: argument.default_value for argument in operation._schema.arguments}


def in_order(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    return [*args, *[*(defaults(operation) | kwargs).values()][len(args) :]]


def is_composite(operation: Any) -> bool:
    """Whether it is only a name for other operations. `operation.decompose` calls those."""
    return operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def decomposition(operation: Any) -> Callable[..., Any] | None:
    """torch's way to write it in simpler operations. The first call takes a second."""
    try:
        from torch._decomp import decomposition_table
    except ImportError:
        return None
    return decomposition_table.get(operation)


def base_of(tensor: Tensor) -> Tensor | None:
    """The tensor of which it is a view."""
    return tensor._base


def pull_back(results: Sequence[Tensor], seeds: Sequence[Tensor], sources: Sequence[Tensor]) -> Sequence[Any]:
    """`torch.autograd.grad` with a graph, but without the check of the seeds that takes a second to import SymPy."""
    if run := getattr(graph, "_engine_run_backward", None):
        return run(tuple(results), tuple(seeds), True, True, tuple(sources), True, accumulate_grad=False)
    return torch.autograd.grad(results, sources, seeds, create_graph=True, allow_unused=True)
