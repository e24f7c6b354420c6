"""A function that treats each row of its arguments apart, compiled once for any number of rows."""

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from os import getpid

import torch
from torch import Tensor

from inclusive_vi.compiling import loops, toolchain
from inclusive_vi.compiling.operations import record
from inclusive_vi.compiling.recording import Recording
from inclusive_vi.compiling.statements import Array, LeftToTorch, NotCompilable
from inclusive_vi.compiling.tracing import Untraceable
from inclusive_vi.torch_internals.dispatch import is_traced

RowFunction = Callable[..., Sequence[Tensor]]

#: Rows are taken so many at a time, or a divisor of that.
LANES = 8
_WORTH_A_THREAD = 2e-4  # nominal seconds


class CompiledRows:
    """Tensors that the function closes over are copied as they are now. No result carries a graph.

    Attributes:
        seconds: Nominal, for each row.
    """

    def __init__(self, function: RowFunction, examples: Sequence[Tensor]) -> None:
        recording = Recording()
        given = [example[:1].detach().clone(memory_format=torch.contiguous_format) for example in examples]
        inputs = [recording.array(tensor) for tensor in given]
        results = record(recording, function, given)
        for result in results:
            recording.adopt(result)
        outputs = [recording.array(result) for result in results]
        statements = loops.needed(recording.statements, set(outputs))
        self.seconds = loops.nominal_seconds(statements)
        writer = loops.Writer(statements, [*inputs, *outputs])
        self._run = toolchain.load(writer.source(self._for_lanes(writer, inputs, outputs)))
        self._constants, self._tables = torch.cat(recording.constants), torch.cat(recording.tables)
        self._given = [tensor.shape[1:] for tensor in given]
        self._shapes = [result.shape[1:] for result in results]
        self._workspace = writer.workspace
        self._spare: list[Tensor] = []

    def _for_lanes(self, writer: loops.Writer, inputs: list[Array], outputs: list[Array]) -> Iterator[str]:
        """The lines for one vector of draws: out of contiguous tensors, through the loops, and into others."""
        for number, array in enumerate(inputs):
            yield f"take(w + {array.start}, io[{number}], {array.size}, {array.size}, first, last);"
        yield from writer.calls
        for number, array in enumerate(outputs, len(inputs)):
            yield f"give(w + {array.start}, io[{number}], {array.size}, {array.size}, first, last);"

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        if is_traced():
            raise Untraceable("calls compiled code, whose results would be taken for constants")
        count = tensors[0].shape[0]
        for tensor, shape in zip(tensors, self._given, strict=True):  # anything else would read stray memory
            assert tensor.shape == (count, *shape) and tensor.dtype == torch.float64 and tensor.is_cpu
        given = [tensor.contiguous() for tensor in tensors]
        results = [given[0].new_empty((count, *shape)) for shape in self._shapes]
        self._launch(count, self.seconds, [tensor.data_ptr() for tensor in (*given, *results)])
        return results

    def _launch(self, count: int, seconds: float, addresses: list[int]) -> None:
        pointers = (ctypes.c_void_p * len(addresses))(*addresses)
        threads = max(1, min(torch.get_num_threads(), int(count * seconds / _WORTH_A_THREAD)))
        share = LANES * math.ceil(count / threads / LANES)

        def run(first: int) -> None:
            try:
                workspace = self._spare.pop()
            except IndexError:  # kept for the next call, which fresh pages would slow
                workspace = self._constants.new_empty(LANES * self._workspace)  # torch aligns it to 64 bytes
            data = workspace.data_ptr(), self._constants.data_ptr(), self._tables.data_ptr()
            strayed = self._run(first, min(count, first + share), *data, pointers)
            self._spare.append(workspace)
            if strayed:
                raise IndexError("an index is out of range")

        others = [_pool(getpid()).submit(run, first) for first in range(share, count, max(share, 1))]
        try:
            run(0)
        finally:
            wait(others)
        for other in others:
            other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a fork inherits no threads."""
    return ThreadPoolExecutor()


def compile_rows(function: RowFunction, *examples: Tensor) -> CompiledRows:
    """It is compared with torch on the examples, and refused if it differs. Raises `NotCompilable`.

    Args:
        function: Of tensors with rows on their first axis, to several such. It may use `vmap` and autograd.
        examples: A few rows of each argument.
    """
    if not all(example.is_cpu and example.dtype == torch.float64 for example in examples):
        raise LeftToTorch("only float64 on a CPU is compiled")
    toolchain.compiler()
    expected = function(*examples)
    with blaming_the_recording():
        compiled = CompiledRows(function, examples)
    require_agreement(compiled(*examples), expected)
    return compiled


@contextmanager
def blaming_the_recording() -> Iterator[None]:
    """For a function that has just run in torch."""
    try:
        yield
    except NotCompilable:
        raise
    except Untraceable as reason:
        raise NotCompilable(f"it {reason}") from None
    except Exception as error:
        raise NotCompilable(f"{type(error).__name__}: {str(error).strip()[:200]}") from error


def require_agreement(results: Sequence[Tensor], expected: Sequence[Tensor], tolerance: float = 1e-6) -> None:
    for found, wanted in zip(results, expected, strict=True):
        wanted = wanted.detach().double()
        finite = wanted.isfinite()
        size = wanted.nan_to_num(0.0, 0.0, 0.0).abs().reshape(len(wanted), -1).amax(1)
        error = torch.where(finite, found.double() - wanted, 0.0).abs().reshape(len(wanted), -1).amax(1)
        if not (torch.equal(found.isfinite(), finite) and (error <= tolerance * (1 + size)).all()):
            raise LeftToTorch("the compiled code gave other values than torch")
