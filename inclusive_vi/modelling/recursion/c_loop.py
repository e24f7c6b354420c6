"""A traced step inside its loops over draws and steps, as one C function.

Inductor would compile the step alone, in ten seconds, and leave a call from Python at every step. This takes
a fraction of a second, and so needs no cache on disk.
"""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from typing import Any

from torch import Tensor, fx

from inclusive_vi.errors import logger
from inclusive_vi.modelling.recursion.c_operations import PRELUDE, rewrites, write_operation
from inclusive_vi.modelling.recursion.c_source import Source, Unsupported, c_type
from inclusive_vi.modelling.recursion.graph import Untraceable, apart, trace_step

_COMPILERS = ("cc", "gcc", "clang")
_FLAGS = ("-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fwrapv", "-ffp-contract=off")
# Tried first: this processor's instructions, and the C library's vector forms of exp and log.
_FAST_FLAGS = ("-march=native", "-ftree-vectorize", "-fvect-cost-model=dynamic", "-DVECTOR_MATH")
# Beyond these the compiler is slow, or torch's own kernels are the faster.
_MOST_OPERATIONS, _MOST_NUMBERS, _MOST_PRODUCTS_PER_OPERATION = 5000, 2**21, 256


class CLoop:
    """Fills `results` from contiguous `tensors`, both as `Loop` lays them out."""

    def __init__(self, function: Any, carried: int) -> None:
        self.function, self.carried = function, carried

    def __call__(self, tensors: Sequence[Tensor], results: Sequence[Tensor], history: bool) -> None:
        addresses = [tensor.data_ptr() for tensor in (*tensors, *results)]
        strides = [tensor.numel() // len(tensor) if len(tensor) > 1 else 0 for tensor in tensors]
        sizes = [len(results[0]), tensors[self.carried].shape[1], history, *strides]
        if self.function(
            (ctypes.c_void_p * len(addresses))(*addresses), (ctypes.c_int64 * len(sizes))(*sizes)
        ):
            raise IndexError("An index in the step of ivi.scan is out of range.")


def compile_loop(
    graph: fx.GraphModule, examples: Sequence[Tensor], carried: int, scanned: int, reverse: bool
) -> CLoop | None:
    """None where the step has an operation with no C form, or there is no compiler."""
    try:
        compiler = next(filter(None, map(shutil.which, _COMPILERS)), None)
        if compiler is None:
            raise Unsupported("no C compiler was found")
        if any(example.device.type != "cpu" for example in examples):
            raise Unsupported("it is not on the CPU")
        lowered = trace_step(graph.forward, examples, rewrites()).graph
        return CLoop(_build(compiler, apart(lambda: _write(lowered, carried, scanned, reverse))), carried)
    except (Unsupported, Untraceable) as reason:
        logger.info(f"A step of a scan runs without compilation: {reason}.")
        return None


def _write(graph: fx.Graph, carried: int, scanned: int, reverse: bool) -> str:
    arguments = [node.meta["example"] for node in graph.find_nodes(op="placeholder")]
    results = [node.meta["example"] for node in graph.output_node().args[0]]  # type: ignore[union-attr]
    carry, source = arguments[:carried], Source()

    def point(like: Tensor, slot: int, offset: str) -> Tensor:
        return source.point(like, f"({c_type(like)} *) data[{slot}] + {offset}")

    def store(values: list[Tensor], first_slot: int, row: str) -> None:
        for slot, value in enumerate(values, len(arguments) + first_slot):
            source.copy(point(value.clone(), slot, f"{row} * {value.numel()}"), value)

    source.add("for (long long draw = 0; draw < sizes[0]; draw++) {")
    for slot, value in enumerate(arguments):
        if slot < carried:
            source.declare(value)
            source.copy(value, point(value.clone(), slot, f"draw * sizes[{3 + slot}]"))
        elif slot >= carried + scanned:
            point(value, slot, f"draw * sizes[{3 + slot}]")
    source.add("for (long long count = 0; count < steps; count++) {")
    source.add(f"long long step = {'steps - 1 - count' if reverse else 'count'}, row = draw * steps + step;")
    for slot, value in enumerate(arguments[carried : carried + scanned], carried):
        point(value, slot, f"draw * sizes[{3 + slot}] + step * {value.numel()}")
    source.add("if (sizes[2]) {")
    store(carry, len(results), "row")
    source.add("}")
    operations = sum(write_operation(source, node) for node in graph.nodes)
    if (
        operations > _MOST_OPERATIONS
        or source.numbers > _MOST_NUMBERS
        or source.products > _MOST_PRODUCTS_PER_OPERATION * operations
    ):
        raise Unsupported("it is too large to gain")
    store(results[carried:], carried, "row")
    for old, new in zip(carry, results, strict=False):
        source.copy(old, new)
    source.add("}")
    store(carry, 0, "draw")
    source.add("}")
    head = (
        "int run(void **data, const long long *sizes) {\nconst long long steps = sizes[1];\nint failed = 0;"
    )
    return "\n".join([PRELUDE, head, *source.lines, "return failed;\n}\n"])


def _build(compiler: str, text: str) -> Any:
    for flags in (_FLAGS + _FAST_FLAGS, _FLAGS):
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                command = [compiler, *flags, "-x", "c", "-", "-o", f"{folder}/loop.so", "-lm"]
                subprocess.run(command, input=text, text=True, capture_output=True, check=True)
                return ctypes.CDLL(f"{folder}/loop.so").run
        except (OSError, subprocess.CalledProcessError) as error:
            reason = str(getattr(error, "stderr", error)).strip()[:300]
    raise Unsupported(f"{compiler} failed: {reason}")
