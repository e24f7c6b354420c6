"""Compiling the update when that pays, and leaving it eager otherwise."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor

from inclusive_vi.errors import logger
from inclusive_vi.modelling.batching import Batcher
from inclusive_vi.modelling.tracing import trace
from inclusive_vi.training.compiled_update import CompiledFunction, FlatFunction, flat_outputs, regroup
from inclusive_vi.training.update import Group

Function = Callable[..., tuple[Group, ...]]

# Rough costs in seconds, for `auto`. They are fixed, not timed, so that a run is the same on every machine.
_EAGER_PER_OPERATION, _COMPILE_PER_OPERATION, _COMPILE_FIXED = 6e-6, 0.02, 10.0
_FEWEST_UPDATES, _MOST_OPERATIONS = 2000, 8000


class Compiler:
    """Turns functions into faster ones with the same signature. One failure makes every later one eager."""

    def __init__(self, mode: bool | Literal["auto"], expected_updates: int, batcher: Batcher) -> None:
        self.mode, self.expected_updates, self.batcher = mode, expected_updates, batcher
        self.compiled = False
        if mode == "auto" and (expected_updates < _FEWEST_UPDATES or batcher.looped):
            self.mode = False

    def __call__(self, function: Function, example: Sequence[Group], share: float = 1.0) -> Function:
        """`share` is of all updates. A function that few of them use is compiled only if that pays."""
        if self.mode is False:
            return function
        try:
            if self.batcher.looped:
                raise RuntimeError("the model cannot be batched")
            with _quiet(), self.batcher.tolerating():
                return self._compile(function, example, share)
        except Exception as error:  # whatever the compiler cannot do, eager mode still can
            reason = str(error).strip().partition("\n")[0][:200]
            logger.warning(f"Running without compilation: {type(error).__name__}: {reason}")
            self.mode = False
            return function

    def _compile(self, function: Function, example: Sequence[Group], share: float) -> Function:
        input_names = [list(group) for group in example]
        output_names: list[list[str]] = []

        def flat_function(*tensors: Tensor) -> list[Tensor]:
            groups = function(*regroup(input_names, tensors))
            output_names[:] = [list(group) for group in groups]
            return flat_outputs(groups)

        # Clones, because tracing would take two inputs that are one tensor for the same input.
        inputs = [
            tensor.clone(memory_format=torch.contiguous_format)
            for group in example
            for tensor in group.values()
        ]
        # Tracing first lets through what Dynamo cannot follow (vmap, autograd, flows), and leaves no guards.
        graph = trace(flat_function, inputs)
        operations = sum(node.op == "call_function" for node in graph.graph.nodes)
        if share < 1 and not self._pays(operations, share):
            return function
        if self.mode == "auto" and not self.compiled and not self._pays(operations):
            self.mode = False
            return function
        logger.info("Compiling the update. A later run of the same fit reuses the result.")
        compiled = CompiledFunction(_inductor_function(graph, inputs), input_names, output_names)
        compiled(*example)  # so that a failure shows here, and not in mid-run
        self.compiled = True
        return compiled

    def _pays(self, operations: int, share: float = 1.0) -> bool:
        saved = share * self.expected_updates * operations * _EAGER_PER_OPERATION
        return operations <= _MOST_OPERATIONS and saved > _COMPILE_FIXED + operations * _COMPILE_PER_OPERATION


def _inductor_function(graph: Any, inputs: list[Tensor]) -> FlatFunction:
    import torch._inductor

    on_host = all(tensor.is_cpu for tensor in inputs)  # for CUDA, a wrapper in C++ needs the toolkit
    with torch.no_grad():
        return torch._inductor.compile(graph, [*inputs], {"cpp_wrapper": on_host, "size_asserts": False})


@contextmanager
def _quiet() -> Iterator[None]:
    """The compiler's remarks are about its own internals."""
    lowering = logging.getLogger("torch._inductor.ir")
    level = lowering.level
    lowering.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        lowering.setLevel(level)
