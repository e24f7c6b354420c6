"""Compiling the update when that pays, and leaving it eager otherwise."""

from collections.abc import Callable, Sequence
from typing import Literal

from torch import Tensor

from inclusive_vi.compiling.rewrites import for_inductor
from inclusive_vi.compiling.toolchain import compiler_as_one_word
from inclusive_vi.compiling.tracing import Trace
from inclusive_vi.errors import logger
from inclusive_vi.modelling.batching import Batcher
from inclusive_vi.torch_internals.inductor import compile_graph
from inclusive_vi.training.compiled_update import CompiledFunction, flat_outputs, regroup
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
            with self.batcher.tolerating():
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

        inputs = [tensor.contiguous().clone() for group in example for tensor in group.values()]
        # Tracing first lets through what Dynamo cannot follow (vmap, autograd, flows), and leaves no guards.
        trace = Trace(flat_function, inputs, for_inductor)
        operations = len(trace.sizes)
        if share < 1 and not self._pays(operations, share):
            return function
        if self.mode == "auto" and not self.compiled and not self._pays(operations):
            self.mode = False
            return function
        logger.info("Compiling the update. A later run of the same fit reuses the result.")
        compiled = CompiledFunction(
            compile_graph(trace.module, inputs, compiler_as_one_word()), input_names, output_names
        )
        compiled(*example)  # so that a failure shows here, and not in mid-run
        self.compiled = True
        return compiled

    def _pays(self, operations: int, share: float = 1.0) -> bool:
        saved = share * self.expected_updates * operations * _EAGER_PER_OPERATION
        return operations <= _MOST_OPERATIONS and saved > _COMPILE_FIXED + operations * _COMPILE_PER_OPERATION
