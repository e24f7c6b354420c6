"""A loop over steps, `body(*carry, *inputs, *constants) -> (*carry, *outputs)`: alone, or in a larger function.

Its tensors have draws on their first axis, or one entry there that all draws share. Inputs and outputs have
the steps next. Its results are the last carry, the outputs and, if asked for, each step's carry: the history.
"""

import ctypes
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.compiling.compiled_rows import CompiledRows, RowFunction
from inclusive_vi.compiling.loops import Writer
from inclusive_vi.compiling.operations import record
from inclusive_vi.compiling.recording import Recording, Stepped
from inclusive_vi.compiling.statements import Array


class Layout(NamedTuple):
    """How many tensors the carry has, how many inputs there are, and whether the last step comes first."""

    carried: int
    scanned: int
    reverse: bool = False


def record_loop(
    recording: Recording,
    body: RowFunction,
    layout: Layout,
    tensors: Sequence[Tensor],
    results: Sequence[Tensor],
) -> None:
    """Record that `results` come from `tensors`, with one run of the body."""
    carried, scanned, reverse = layout
    inputs = [tensor.transpose(0, 1) for tensor in tensors[carried : carried + scanned]]
    carry = [last.clone().copy_(first) for last, first in zip(results[:carried], tensors, strict=False)]
    entries = [tensor[0].clone(memory_format=torch.contiguous_format) for tensor in inputs]
    for value, first in zip(carry, tensors, strict=False):
        recording.assign(value, "{0}", first)
    constants = [tensor.contiguous() for tensor in tensors[carried + scanned :]]
    for copy, tensor in zip(constants, tensors[carried + scanned :], strict=True):
        if copy is not tensor and recording.varies(tensor):
            recording.assign(copy, "{0}", tensor)
    with recording.repeating(len(inputs[0]), reverse):
        for entry, tensor in zip(entries, inputs, strict=True):
            recording.assign(entry, "{0}", Stepped(tensor))
        made = record(recording, body, [*carry, *entries, *constants])
        for result, value in zip(results[carried:], [*made[carried:], *carry], strict=False):
            recording.assign(Stepped(result.transpose(0, 1)), "{0}", value)
        for value, new in zip(carry, made, strict=False):
            recording.assign(value, "{0}", new)
    for result, value in zip(results, carry, strict=False):
        recording.assign(result, "{0}", value)


class CompiledLoop(CompiledRows):
    """For any number of draws and of steps. `seconds` is for one step of one draw."""

    def __init__(self, body: RowFunction, examples: Sequence[Tensor], layout: Layout) -> None:
        self.layout = layout
        super().__init__(body, examples)

    def _for_lanes(self, writer: Writer, inputs: list[Array], outputs: list[Array]) -> Iterator[str]:
        carried, scanned, reverse = self.layout
        carry, end = inputs[:carried], len(inputs) + len(outputs)

        def move(verb: str, array: Array, slot: int, stepped: bool) -> str:
            rows = f"io[{slot + 1}] + {'step' if stepped else 0} * {array.size}"
            return f"{verb}(w + {array.start}, {rows}, {array.size}, sizes[{slot + 2}], first, last);"

        yield "const long* sizes = (const long*)io[0];  // steps, whether there is a history, and each stride"
        used = [(slot, array) for slot, array in enumerate(inputs) if slot < carried or array in writer.used]
        yield from (
            move("take", array, slot, False) for slot, array in used if not 0 <= slot - carried < scanned
        )
        yield "for (long count = 0; count < sizes[0]; count++) {"
        yield f"long step = {'sizes[0] - 1 - count' if reverse else 'count'};"
        yield from (move("take", array, slot, True) for slot, array in used if 0 <= slot - carried < scanned)
        yield from (
            f"if (sizes[1]) {move('give', array, slot, True)}" for slot, array in enumerate(carry, end)
        )
        yield from writer.calls
        yield from (
            move("give", array, slot, True)
            for slot, array in enumerate(outputs[carried:], len(inputs) + carried)
        )
        for old, new in zip(carry, outputs, strict=False):
            yield f"for (long i = 0; i < {old.size}; i++) w[{old.start} + i] = w[{new.start} + i];"
        yield "}"
        yield from (move("give", array, slot, False) for slot, array in enumerate(carry, len(inputs)))

    def run(self, tensors: Sequence[Tensor], blanks: Sequence[Tensor]) -> list[Tensor]:
        """Results with the shapes and types of `blanks`. All work is in double precision."""
        given = [tensor.double() for tensor in tensors]
        given = [tensor if tensor[0].is_contiguous() else tensor.contiguous() for tensor in given]
        results = [
            item if item.dtype == torch.float64 else item.new_empty(item.shape, dtype=torch.float64)
            for item in blanks
        ]
        steps, history = given[self.layout.carried].shape[1], len(results) > len(self._shapes)
        strides = [tensor.stride(0) if len(tensor) > 1 else 0 for tensor in (*given, *results)]
        sizes = (ctypes.c_long * (2 + len(strides)))(steps, history, *strides)
        addresses = [ctypes.addressof(sizes), *(tensor.data_ptr() for tensor in (*given, *results))]
        self._launch(len(results[0]), steps * self.seconds, addresses)
        return [result.to(blank.dtype) for result, blank in zip(results, blanks, strict=True)]
