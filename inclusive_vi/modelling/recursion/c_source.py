"""C statements over tensors. An example tensor stands for an array, and its strides say how to index it.

So a view needs no code: it shares its base's storage, and therefore its base's array.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.modelling.recursion.graph import storage

_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "long long",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "signed char",
    torch.uint8: "unsigned char",
    torch.bool: "_Bool",
}
_MOST_ON_STACK, _MOST_UNROLLED = 32, 4


class Unsupported(Exception):
    """The step has no C form."""


def c_type(tensor: Tensor) -> str:
    if tensor.dtype not in _TYPES:
        raise Unsupported(f"it has numbers of {tensor.dtype}")
    return _TYPES[tensor.dtype]


def literal(number: Any) -> str:
    if isinstance(number, int):
        return f"({int(number)}LL)"
    if not isinstance(number, float):
        raise Unsupported(f"it has the argument {number!r}")
    if math.isfinite(number):
        return f"({number.hex()})"
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "(-INFINITY)"


class Source:
    """Lines of C, with a count of the numbers that they hold and of the terms of their matrix products."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.numbers = self.products = 0
        self._arrays: dict[int, tuple[str, Tensor]] = {}  # holding the tensor keeps its storage's id unique

    def add(self, line: str) -> None:
        self.lines.append(line)

    def _name(self, tensor: Tensor) -> str:
        name = f"a{len(self._arrays)}"
        self._arrays[storage(tensor)] = name, tensor
        return name

    def knows(self, tensor: Tensor) -> bool:
        known = self._arrays.get(storage(tensor))
        if known is not None and known[1].dtype != tensor.dtype:
            raise Unsupported("it views numbers as another type")
        return known is not None

    def declare(self, tensor: Tensor) -> Tensor:
        if not self.knows(tensor):
            size = max(1, tensor.untyped_storage().nbytes() // tensor.element_size())
            self.numbers += size
            place = "" if size <= _MOST_ON_STACK else "static __thread "
            self.add(f"{place}{c_type(tensor)} {self._name(tensor)}[{size}];")
        return tensor

    def point(self, tensor: Tensor, address: str) -> Tensor:
        self.add(f"{c_type(tensor)} *{self._name(tensor)} = {address};")
        return tensor

    def table(self, values: Tensor) -> Tensor:
        """An array of constants."""
        values = values.clone(memory_format=torch.contiguous_format)
        entries = ", ".join(map(literal, values.flatten().tolist())) or "0"
        self.add(f"static const {c_type(values)} {self._name(values)}[] = {{{entries}}};")
        return values

    def copy(self, to: Tensor, values: Tensor) -> None:
        self.each("{0} = {1};", to, values)

    def each(self, statement: str, *tensors: Tensor, shifts: Sequence[str] = ()) -> None:
        """`statement` for each entry of the broadcast tensors, in row-major order. {0} is the first one's.

        `shifts` are added to the positions in the first arrays, and may name the entries of the others.
        """
        tensors = tuple(torch.broadcast_tensors(*tensors))
        if not tensors[0].numel():
            return
        axes: list[tuple[int, list[int]]] = []
        for axis, size in enumerate(tensors[0].shape):
            strides = [tensor.stride(axis) for tensor in tensors]
            if axes and axes[-1][1] == [stride * size for stride in strides]:
                axes[-1] = (axes[-1][0] * size, strides)
            elif size > 1:
                axes.append((size, strides))
        entries = [""] * len(tensors)
        for index, tensor in reversed(list(enumerate(tensors))):
            terms = [
                f"{strides[index]} * i{axis}" for axis, (_, strides) in enumerate(axes) if strides[index]
            ]
            terms += [shift.format(*entries) for shift in shifts[index : index + 1] if shift]
            position = " + ".join([str(tensor.storage_offset()), *terms])
            entries[index] = f"{self._arrays[storage(tensor)][0]}[{position}]"
        loops = [
            f"{_UNROLL if size <= _MOST_UNROLLED else ''}for (long i{axis} = 0; i{axis} < {size}; i{axis}++) "
            for axis, (size, _) in enumerate(axes)
        ]
        self.add(f"{''.join(loops)}{{ {statement.format(*entries)} }}")


_UNROLL = f'_Pragma("GCC unroll {_MOST_UNROLLED}") '
