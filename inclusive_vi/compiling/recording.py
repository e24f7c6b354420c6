"""The statements that compute whatever depends on a function's inputs, and the arrays that they use."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.compiling.statements import Array, NotCompilable, Place, Repeat, Statement

_MOST_NUMBERS, _MOST_STATEMENTS = 3 * 10**7, 4000


class Indexed(NamedTuple):
    """Elements of a tensor's storage, by their numbers."""

    tensor: Tensor
    numbers: Tensor


class Stepped(NamedTuple):
    """The entry along the first axis that belongs to the present step of a `Repeat`."""

    tensor: Tensor


class Picked(NamedTuple):
    """The addresses of a tensor's elements. The rest of its storage may be reached from them."""

    tensor: Tensor


Located = Tensor | Indexed | Stepped | Picked
Operand = Located | float


class Recording:
    """Each storage that depends on the inputs is an array, so views and writes in place need no rules.

    Everything else was worked out while recording, and is copied into `constants` and `tables`.
    """

    def __init__(self) -> None:
        self.statements: list[Statement | Repeat] = []
        self.constants: list[Tensor] = [torch.zeros(0, dtype=torch.float64)]
        self.tables: list[Tensor] = [torch.zeros(0, dtype=torch.int32)]
        self._ends = {"constant": 0, "table": 0}
        self._arrays: dict[torch.UntypedStorage, Array] = {}
        self._numbers = 0

    def varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage() in self._arrays

    def array(self, tensor: Tensor) -> Array:
        key = tensor.untyped_storage()
        if key not in self._arrays:
            self._arrays[key] = Array(self._counted(len(whole_storage(tensor))))
        return self._arrays[key]

    def assign(self, target: Located, formula: str, *operands: Operand) -> None:
        """The grid is the target's shape. For a reduction, the target is expanded over the reduced axes."""
        shape = (target if isinstance(target, Tensor) else target[-1]).shape[isinstance(target, Stepped) :]
        if len(self.statements) > _MOST_STATEMENTS:
            raise NotCompilable(
                f"it has over {_MOST_STATEMENTS:,} operations; write a long loop with ivi.scan"
            )
        places: list[Place] = []
        words = []
        for operand in operands:
            if isinstance(operand, Located):
                words.append(f"{{{len(places)}}}")
                places.append(self._place(operand, shape))
            else:
                words.append(_literal(operand))
        self.array(target if isinstance(target, Tensor) else target.tensor)
        if shape.numel():
            grid = tuple(size for size in shape if size > 1)
            self.statements.append(
                Statement(grid, self._place(target, shape), formula.format(*words), tuple(places))
            )

    @contextmanager
    def repeating(self, steps: int, reverse: bool) -> Iterator[None]:
        start = len(self.statements)
        yield
        body: list[Any] = self.statements[start:]
        self.statements[start:] = [Repeat(steps, reverse, body)]

    def adopt(self, tensor: Tensor) -> None:
        """Call it before writing into a part of a tensor, which may have been constant so far."""
        if not self.varies(tensor):
            self.assign(whole_storage(tensor), "{0}", whole_storage(tensor).clone())

    def _place(self, operand: Located, shape: torch.Size) -> Place:
        if isinstance(operand, Stepped):
            steps = len(operand.tensor)
            place = self._place(operand.tensor, torch.Size((steps, *shape)))
            return place._replace(pace=place.strides[0], strides=place.strides[1:]) if steps > 1 else place
        if isinstance(operand, Picked):
            whole, tensor = whole_storage(operand.tensor), operand.tensor.expand(shape)
            array = self._place(whole, whole.shape).array
            return Place(array, int(tensor.storage_offset()), _strides(tensor), picked=True)
        if isinstance(operand, Indexed):
            table = self._stored(operand.numbers.expand(shape), "table")
            return table._replace(array=self.array(operand.tensor), table=table.array)
        tensor = operand.expand(shape)
        if not self.varies(tensor):
            return self._stored(tensor, "constant")
        return Place(self.array(tensor), int(tensor.storage_offset()), _strides(tensor))

    def _stored(self, tensor: Tensor, kind: Any) -> Place:
        pool = self.tables if kind == "table" else self.constants
        compact = tensor.as_strided(
            [size if step else 1 for size, step in zip(tensor.shape, tensor.stride(), strict=True)],
            tensor.stride(),
        )
        compact = compact.to(pool[0].dtype, copy=True, memory_format=torch.contiguous_format)
        array = Array(self._counted(compact.numel()), kind, self._ends[kind])
        pool.append(compact.flatten())
        self._ends[kind] += array.size
        return Place(array, 0, _strides(compact.expand(tensor.shape)))

    def _counted(self, numbers: int) -> int:
        self._numbers += numbers
        if self._numbers > _MOST_NUMBERS:
            raise NotCompilable("its tensors are too large")
        return numbers


def whole_storage(tensor: Tensor) -> Tensor:
    return tensor.as_strided((tensor.untyped_storage().nbytes() // tensor.element_size(),), (1,), 0)


def _strides(tensor: Tensor) -> tuple[int, ...]:
    return tuple(step for size, step in zip(tensor.shape, tensor.stride(), strict=True) if size > 1)


def _literal(number: float) -> str:
    number = float(number)
    if math.isfinite(number):
        return f"all({number!r})"
    return "NOT_A_NUMBER" if math.isnan(number) else "INFINITE" if number > 0 else "(-INFINITE)"
