"""Reading and writing at positions from a fixed table, or at those that differ between draws or steps."""

from typing import Any

import torch
from torch import Tensor

from inclusive_vi.compiling.recording import Indexed, Picked, Recording, whole_storage
from inclusive_vi.compiling.statements import NotCompilable

_READS = ("index", "index_select", "gather")
_MASKS = (torch.bool, torch.uint8)
LOOKUPS = (*_READS, "index_put", "index_add", "scatter", "scatter_add")
#: They only move their first argument's elements about, and put zeros elsewhere.
MOVES = ("flip", "roll", "repeat", "tril", "triu", "diag_embed")


def move(recording: Recording, name: str, result: Tensor, source: Tensor, *options: Any) -> None:
    numbers = getattr(torch.ops.aten, name)(_element_numbers(source) + 1, *options) - 1
    if (numbers >= 0).all():
        return recording.assign(result, "{0}", Indexed(source, numbers))
    recording.assign(result, "{1} != 0 ? {0} : all(0)", Indexed(source, numbers.clamp_min(0)), numbers >= 0)


def _element_numbers(tensor: Tensor) -> Tensor:
    return torch.arange(len(whole_storage(tensor))).as_strided(
        tensor.shape, tensor.stride(), tensor.storage_offset()
    )


def look_up(recording: Recording, name: str, result: Tensor, array: Tensor, where: Any, *given: Any) -> None:
    base = array if name in _READS else result
    if not base.ndim or (name == "scatter" and len(given) > 2):
        raise NotCompilable(f"there is no rule for this form of {name}")
    subscripts = name in ("index", "index_put")
    if subscripts and any(recording.varies(mask) and mask.dtype in _MASKS for mask in where):
        raise NotCompilable("it selects by a mask that depends on a draw")
    if subscripts or name.startswith("index"):
        view, indices = _subscripted(
            base, where if subscripts else [None] * (where % base.ndim) + [given[0].view(-1)]
        )
    else:
        strides = [0 if axis == where % base.ndim else stride for axis, stride in enumerate(base.stride())]
        view, indices = base.as_strided(given[0].shape, strides), {where % base.ndim: given[0]}
    if any(map(recording.varies, indices.values())):
        shift = torch.zeros_like(
            torch.broadcast_tensors(*indices.values())[0], memory_format=torch.contiguous_format
        )
        terms = [
            f"checked({{{slot}}}, {-base.shape[axis] * subscripts}, {base.shape[axis]}) * {base.stride(axis)}.0"
            for slot, axis in enumerate(indices)
        ]
        recording.assign(shift, " + ".join(terms), *indices.values())
        place: Any = (Picked(view), shift)
        read, write = "pick({0}, {1})", "put({{0}}, {{1}}, {})"
    else:
        shifts = (index.long() % base.shape[axis] * base.stride(axis) for axis, index in indices.items())
        place, read, write = (Indexed(base, _element_numbers(view) + sum(shifts)), 0.0), "{0}", "{}"
    if name in _READS:
        return recording.assign(result.view(view.shape), read, *place)
    values = given[0] if subscripts else given[1]
    if name.startswith("scatter") and isinstance(values, Tensor):
        values = values[tuple(map(slice, view.shape))]
    adds = given[1] if subscripts else name.endswith("add")
    factor = given[2] if name == "index_add" else 1.0
    recording.assign(result, "{0}", array)
    recording.assign(place[0], write.format(read + " + {3} * {2}" if adds else "{2}"), *place, values, factor)


def _subscripted(array: Tensor, subscripts: list[Tensor | None]) -> tuple[Tensor, dict[int, Tensor]]:
    """`array[subscripts]` as if every index were zero, and each indexed axis's indices, to broadcast with it."""
    by_axis: list[Tensor | None] = []
    for index in subscripts:
        by_axis += index.nonzero().unbind(1) if index is not None and index.dtype in _MASKS else [index]
    indices = {axis: index for axis, index in enumerate(by_axis) if index is not None}
    others = [(array.shape[axis], array.stride(axis)) for axis in range(array.ndim) if axis not in indices]
    place = min(indices) if max(indices) - min(indices) < len(indices) else 0  # as in NumPy
    block = [(size, 0) for size in torch.broadcast_tensors(*indices.values())[0].shape]
    axes = others[:place] + block + others[place:]
    view = array.as_strided([size for size, _ in axes], [stride for _, stride in axes])
    return view, {axis: index[(..., *[None] * (len(others) - place))] for axis, index in indices.items()}


def search_sorted(
    recording: Recording, name: str, result: Tensor, bounds: Tensor, values: Any, *options: Any
) -> None:
    _, right, side, sorter = options
    if sorter is not None or not bounds.numel():
        raise NotCompilable("there is no rule for this form of searchsorted")
    first = bounds[..., :1] if bounds.ndim > 1 else bounds[0]
    formula = (
        f"search<{int(right or side == 'right')}, {bounds.shape[-1]}, {bounds.stride(-1)}>({{0}}, {{1}})"
    )
    recording.assign(result, formula, Picked(first), values)
