"""Inductor, without the Dynamo that `torch.compile` puts in front of it."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils import _python_dispatch

from inclusive_vi.errors import ignoring_warnings

# Inductor patches torch for the whole process while it works, and two threads would undo that in the wrong order.
_one_at_a_time = threading.RLock()


def compile_graph(
    graph: fx.GraphModule, inputs: Sequence[Tensor], compiler: str | None
) -> Callable[..., Sequence[Tensor]]:
    """For contiguous inputs of these shapes, which are not checked. With no `compiler`, Inductor finds its own."""
    from torch import _inductor

    on_host = all(tensor.is_cpu for tensor in inputs)  # for CUDA, a wrapper in C++ needs the toolkit
    options = {"cpp_wrapper": on_host, "size_asserts": False} | ({"cpp.cxx": (compiler,)} if compiler else {})
    remarks = logging.getLogger("torch._inductor.ir")  # like its warnings, they are about its own internals
    with _one_at_a_time, ignoring_warnings(), torch.no_grad():
        level, flags = remarks.level, dispatch_flags()
        try:
            remarks.setLevel(logging.ERROR)
            return _inductor.compile(graph, [*inputs], options)
        finally:
            remarks.setLevel(level)
            vars(_python_dispatch).update(flags)  # Ctrl-C can leave them on


def dispatch_flags() -> dict[str, Any]:
    """The globals in which torch notes that some thread is in a dispatch mode."""
    return {name: value for name, value in vars(_python_dispatch).items() if name.startswith("_is_in_")}
