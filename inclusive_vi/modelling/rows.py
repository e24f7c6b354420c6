"""The data as a model sees it: named tensors with one entry per row."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from inclusive_vi.devices import send
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.randomness import Noise

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Schema:
    """What a model may know of the data before it sees a value.

    Attributes:
        rows: The number of training rows.
        shapes: The shape of one row of each tensor.
        labels: Names along a tensor's axis (feature names under "x") or of its codes (the two
            classes under "y", the levels of a grouping column under that column's name).
        dtypes: Of the tensors that are not floating-point, such as "int64".
        simulations: "fresh" or "fixed" if the rows are `Simulations`, whose batches also hold their latents.
    """

    rows: int = 0
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)
    dtypes: dict[str, str] = field(default_factory=dict)
    simulations: str | None = None

    @property
    def padded(self) -> list[str]:
        """Where units are groups of rows, the tensors that have a group's places on their second axis."""
        places = self.shapes.get(MASK, ())
        if self.dtypes.get(MASK) != "bool" or len(places) != 1:
            return []
        return [name for name, shape in self.shapes.items() if shape[:1] == places and name != MASK]

    def shape_in(self, batch: Batch, name: str) -> tuple[int, ...]:
        """The shape that a row of `name` has in this batch, whose groups may be padded to another length."""
        shape, padded = self.shape(name), self.padded
        is_padded = padded and name in (*padded, MASK) and MASK in batch
        return (*batch[MASK].shape[1:2], *shape[1:]) if is_padded else shape

    def shape(self, name: str) -> tuple[int, ...]:
        if name not in self.shapes:
            held = ", ".join(self.shapes) or "nothing"
            raise InclusiveVIError(
                f"The model needs '{name}' in its data, which holds {held}. "
                "Pass it in the data; a table's features become 'x' and its target 'y'."
            )
        return self.shapes[name]


def has_plain_mask(schema: Schema) -> bool:
    """Whether "mask" is data like any other: as floats, or in a fit of format 1 or 2, which kept no dtypes."""
    return MASK in schema.shapes and MASK not in schema.dtypes


class Rows:
    """Tensors that share their first axis. Subclasses override `_gather` to read rows on demand."""

    #: Whether a row is the same each time it is read, as it is not under random augmentation.
    repeatable = True
    #: Whether there are further rows at any index beyond `count`, which training should take in place of these.
    endless = False
    #: Whether even a boolean "mask" is data like any other, and marks no padding.
    plain_mask = False
    #: `tensors` as they were given, if their padding has been filled.
    unfilled: Mapping[str, Tensor] | None = None

    def __init__(self, tensors: Mapping[str, Tensor] | None = None) -> None:
        self.tensors = dict(tensors or {})
        lengths = {name: len(tensor) if tensor.ndim else None for name, tensor in self.tensors.items()}
        if None in lengths.values() or len(set(lengths.values())) > 1:
            found = ", ".join(f"'{name}' {tuple(tensor.shape)}" for name, tensor in self.tensors.items())
            raise InclusiveVIError(
                f"Every tensor in the data needs one entry per row along its first axis, but got {found}. "
                "Give constants to the model's constructor instead."
            )
        self.count: int = next(iter(lengths.values()), 0) or 0
        self.dtype = torch.float64
        self.device = torch.device("cpu")

    def _gather(self, index: Tensor | slice) -> Batch:
        if isinstance(index, slice):
            return {name: tensor[index] for name, tensor in self.tensors.items()}
        return {
            name: tensor.index_select(0, send(index, tensor.device)) for name, tensor in self.tensors.items()
        }

    def take(self, index: Tensor | slice = slice(None)) -> Batch:
        """These rows, on `device`, with floating-point tensors in `dtype`."""
        return {
            name: send(tensor, self.device, self.dtype if tensor.is_floating_point() else None)
            for name, tensor in self._gather(index).items()
        }

    def chunks(self, size: int) -> Iterator[Batch]:
        """All rows in order, at most `size` at a time."""
        for start in range(0, self.count, size):
            yield self.take(slice(start, start + size))

    def stand_in(self) -> "Rows":
        """These rows or, where a pass over them is slow, a sample: the same one each time."""
        return self

    def with_plain_mask(self) -> "Rows":
        """These rows as a fit reads them of which `has_plain_mask` holds."""
        plain = copy.copy(self)
        plain.tensors, plain.plain_mask = dict(self.unfilled or self.tensors), True
        return plain

    def simulate(self, count: int, noise: Noise) -> Batch | None:
        """If these rows are simulations, up to so many that training has not seen."""
        return None

    def schema(self, labels: Mapping[str, list[str]] | None = None) -> Schema:
        first = self.take(slice(0, 1))
        shapes = {name: tuple(tensor.shape[1:]) for name, tensor in first.items()}
        dtypes = {
            name: str(tensor.dtype).removeprefix("torch.")
            for name, tensor in first.items()
            if not (tensor.is_floating_point() or (name == MASK and self.plain_mask))
        }
        return Schema(self.count, shapes, dict(labels or {}), dtypes)
