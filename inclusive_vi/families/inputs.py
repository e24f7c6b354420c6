"""How an encoder reads a unit: what its network is given, the default network, and the pooling of a group."""

import math
from collections import UserDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.networks import column_moments, mlp
from inclusive_vi.modelling.padding import MASK, masked
from inclusive_vi.modelling.rows import Batch, Schema

_TRIAL_UNITS = 3
# A column is heavy-tailed if its sd is this many robust ones, or a value lies this many sds out.
_INFLATED_SD, _FAR_OUT = 3.0, 15.0


@dataclass(frozen=True)
class Reader:
    """Makes a network's argument from a batch.

    Attributes:
        names: The tensors that the network reads.
        form: One tensor of them side by side, as "numbers" or as integer "tokens"; or a "dict" of them.
        padded: The tensors of the data that have a group's places on their second axis.
        by_place: Whether the network reads one row of a group at a time.
    """

    names: Sequence[str]
    form: Literal["numbers", "tokens", "dict"] = "numbers"
    padded: Sequence[str] = ()
    by_place: bool = False

    def __call__(self, batch: Batch, dtype: torch.dtype) -> Any:
        given = {}
        for name in self.names:
            tensor = batch[name]
            if self.form != "dict" or tensor.is_floating_point():
                tensor = tensor.to(torch.int64 if self.form == "tokens" else dtype)
            if name in self.padded:
                tensor = masked(tensor, batch[MASK], tensor.new_zeros(()))
            given[name] = tensor.flatten(0, 1) if self.by_place else tensor
        if self.form == "dict":
            return given
        tensors = list(given.values())
        if len(tensors) == 1 and tensors[0].ndim > 1:
            return tensors[0]
        return torch.cat([tensor.flatten(1) if tensor.ndim > 1 else tensor[:, None] for tensor in tensors], 1)

    def columns(self, schema: Schema) -> int:
        return sum(math.prod(schema.shapes[name][self.by_place :]) for name in self.names)

    def real_rows(self, batch: Batch, dtype: torch.dtype) -> Tensor:
        """What a network of numbers would read, less the padding: (rows, columns)."""
        values = replace(self, form="numbers")(batch, dtype).flatten(1)
        return values[batch[MASK].flatten()] if self.by_place else values


class _Watched(UserDict):
    """Notes which of its entries are looked up."""

    def __init__(self, tensors: Batch) -> None:
        super().__init__(tensors)
        self.used: set[str] = set()

    def __getitem__(self, name: str) -> Tensor:
        self.used.add(name)
        return super().__getitem__(name)


def default_reader(names: Sequence[str], schema: Schema) -> Reader:
    by_place = [name for name in names if name in schema.padded]
    return Reader(by_place or names, padded=schema.padded, by_place=bool(by_place))


def reader_for(network: nn.Module, names: Sequence[str], chosen: bool, schema: Schema) -> tuple[Reader, int]:
    """The form that a user's network takes, found by trying each, and the width of its output.

    Unless `names` were `chosen`, a network that takes a dict is offered every tensor, and gets those it looks up.
    """
    like = next(network.parameters(), torch.zeros(()))
    example = {
        name: like.new_zeros((_TRIAL_UNITS, *shape), dtype=getattr(torch, schema.dtypes.get(name, ""), None))
        for name, shape in schema.shapes.items()
    }
    if schema.padded:
        example[MASK] = ~example[MASK]
    offered = list(dict.fromkeys([*names, *[MASK] * bool(schema.padded)] if chosen else schema.shapes))
    usual = default_reader(names, schema)
    readers = [Reader(offered, "dict", schema.padded), usual, replace(usual, form="tokens")]
    readers += [Reader(names, form, schema.padded) for form in ("numbers", "tokens") if usual.by_place]  # type: ignore[arg-type]
    faults = []
    for reader in readers:
        given = reader(example, like.dtype)
        rows = len(given) if reader.by_place else _TRIAL_UNITS
        given = _Watched(given) if reader.form == "dict" else given
        try:
            with torch.no_grad():
                output = network.eval()(given)
        except (RuntimeError, ValueError, LookupError, TypeError, AttributeError, AssertionError) as error:
            faults.append(f"{type(error).__name__}: {str(error).partition(chr(10))[0]}")
            continue
        if isinstance(output, Tensor) and output.shape[:1] == (rows,):
            if reader.form == "dict" and not chosen:
                reader = replace(reader, names=[name for name in offered if name in given.used])
            return reader, math.prod(output.shape[1:])
        faults.append("it must return one tensor, with the rows on its first axis")
    shape = ", ".join(map(str, usual(example, like.dtype).shape[1:]))
    raise InclusiveVIError(
        f"The network must take a tensor of shape (rows, {shape}), or a dict of {', '.join(map(repr, offered))}. "
        f"On the tensor, {faults[1]}. On the dict, {faults[0]}."
    )


class RowNetwork(nn.Module):
    """An MLP on standardised columns. The columns are passed on beside its output, so that a posterior
    that is linear in them stays right beyond the training rows.

    A heavy-tailed column is read as its signed logarithm, about its median. In its own sds, all but a few of
    its values would look the same.
    """

    centre: Tensor
    scale: Tensor
    heavy: Tensor

    def __init__(self, columns: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))
        self.register_buffer("heavy", torch.zeros(columns, dtype=torch.bool))
        self.layers = mlp(columns, hidden)
        self.width = columns + (hidden[-1] if hidden else 0)

    def standardise(self, values: Tensor) -> None:
        """From some training rows, (rows, columns)."""
        values = values.cpu().double()
        (mean, sd), median = column_moments([values]), values.median(0).values
        distance = (values - median).abs()
        # Ties with the median are left out, since most counts may be 0.
        spread = 1.4826 * distance.where(distance > 0, math.nan).nanmedian(0).values
        # A bit or a pixel that is seldom set would be huge in its own sds.
        bits = ((values >= 0) & (values <= 1)).all(0) & ((values == 0) | (values == 1)).any(0)
        heavy = ~bits & ((sd > _INFLATED_SD * spread) | (distance.amax(0) > _FAR_OUT * sd) | (sd == 0))
        self.heavy.copy_(heavy)
        self.centre.copy_(median.where(heavy, mean))
        self.scale.copy_(torch.where(bits | (sd == 0), 1.0, spread.where(heavy, sd)))

    def forward(self, rows: Tensor) -> Tensor:
        columns = (rows.flatten(1) - self.centre) / self.scale
        columns = torch.where(self.heavy, columns.sign() * (1 + columns.abs()).log(), columns)
        return torch.cat([columns, self.layers(columns)], 1) if len(self.layers) else columns

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        state.setdefault(f"{prefix}heavy", torch.zeros_like(self.heavy))  # formats 1 and 2 lack it
        super()._load_from_state_dict(state, prefix, *others)


class Pooling(nn.Module):
    """A group's features from the mean of its rows', so their order cannot matter (Zaheer et al., 2017).

    Beside the mean go the group's size, which sets how narrow its posterior is, and the group's own tensors.
    """

    def __init__(self, row_width: int, own: Sequence[str], schema: Schema, hidden: Sequence[int]) -> None:
        super().__init__()
        self.own = list(own)
        self.scaling = RowNetwork(2 + Reader(own).columns(schema), [])
        self.layers = mlp(row_width + self.scaling.width, hidden)
        self.width = row_width + self.scaling.width + (hidden[-1] if hidden else 0)

    def of_groups(self, batch: Batch, dtype: torch.dtype) -> Tensor:
        size = 1 + batch[MASK].sum(1, keepdim=True).to(dtype)
        own = [Reader(self.own)(batch, dtype).flatten(1)] if self.own else []
        return torch.cat([size.log(), size.rsqrt(), *own], 1)

    def forward(self, by_row: Tensor, batch: Batch) -> Tensor:
        mask = batch[MASK]
        mean = masked(by_row.unflatten(0, mask.shape), mask).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)
        pooled = torch.cat([mean, self.scaling(self.of_groups(batch, mean.dtype))], 1)
        return torch.cat([pooled, self.layers(pooled)], 1) if len(self.layers) else pooled
