"""What a recorded function is reduced to: assignments between arrays, each over a grid of indices."""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class NotCompilable(Exception):
    """The function has to run in torch. The message says why."""


class LeftToTorch(NotCompilable):
    """By design or for now, so users need not be told."""


@dataclass(eq=False)
class Array:
    """Numbers that differ between draws or, with a `start` among the constants or the tables, that do not."""

    size: int
    kind: Literal["varying", "constant", "table"] = "varying"
    start: int = 0


class Place(NamedTuple):
    """The element of `array` at each point of a grid. With a `table`, that is where the element's number is.

    Attributes:
        pace: How far it moves at each step of a `Repeat`.
        picked: Whether it is only an address, from which the formula finds its own way.
    """

    array: Array
    offset: int
    strides: tuple[int, ...]
    table: Array | None = None
    pace: int = 0
    picked: bool = False

    @property
    def one_to_one(self) -> bool:
        return self.table is None and not self.picked and all(self.strides)

    def apart_from(self, other: "Place") -> bool:
        """Whether they are two single elements, and not the same."""
        unknown = self.table or other.table or self.picked or other.picked
        return not (unknown or any(self.strides + other.strides)) and self.offset != other.offset


class Statement(NamedTuple):
    """`target = formula(*operands)` over the grid `shape`. In a reduction the target is an operand too."""

    shape: tuple[int, ...]
    target: Place
    formula: str
    operands: tuple[Place, ...]


class Repeat(NamedTuple):
    """Statements that run once for each step. None of them is a `Repeat` itself."""

    steps: int
    reverse: bool
    statements: list[Statement]
