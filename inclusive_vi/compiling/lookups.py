"""Reading and writing at positions that differ between draws, or between the steps of a loop."""

from typing import Any

import torch
from torch import Tensor

from inclusive_vi.compiling.recording import Picked, Recording
from inclusive_vi.compiling.statements import NotCompilable

_READS = ("index", "index_select", "gather")


def look_up(recording: Recording, name: str, result: Tensor, array: Tensor, where: Any, *given: Any) -> None:
    """For `index`, `index_select` and `gather`, and for `index_put`, `index_add`, `scatter` and `scatter_add`."""
    base = array if name in _READS else result
    if not base.ndim or (name == "scatter" and len(given) > 2):
        raise NotCompilable(f"there is no rule for this form of {name}")
    subscripts = name in ("index", "index_put")
    if subscripts or name.startswith("index"):
        view, indices = _subscripted(
            base, where if subscripts else [None] * (where % base.ndim) + [given[0].view(-1)]
        )
    else:
        strides = [0 if axis == where % base.ndim else stride for axis, stride in enumerate(base.stride())]
        view, indices = base.as_strided(given[0].shape, strides), {where % base.ndim: given[0]}
    shift = torch.zeros_like(
        torch.broadcast_tensors(*indices.values())[0], memory_format=torch.contiguous_format
    )
    terms = [
        f"checked({{{slot}}}, {-base.shape[axis] * subscripts}, {base.shape[axis]}) * {base.stride(axis)}.0"
        for slot, axis in enumerate(indices)
    ]
    recording.assign(shift, " + ".join(terms), *indices.values())
    if name in _READS:
        return recording.assign(result.view(view.shape), "pick({0}, {1})", Picked(view), shift)
    values = given[0] if subscripts else given[1]
    if name.startswith("scatter") and isinstance(values, Tensor):
        values = values[tuple(map(slice, view.shape))]
    adds = given[1] if subscripts else name.endswith("add")
    value = "pick({0}, {1}) + {3} * {2}" if adds else "{2}"
    recording.assign(result, "{0}", array)
    factor = given[2] if name == "index_add" else 1.0
    recording.assign(Picked(view), f"put({{0}}, {{1}}, {value})", Picked(view), shift, values, factor)


def _subscripted(array: Tensor, subscripts: list[Tensor | None]) -> tuple[Tensor, dict[int, Tensor]]:
    """`array[subscripts]` as if every index were zero, and each indexed axis's indices, to broadcast with it."""
    indices = {axis: index for axis, index in enumerate(subscripts) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in indices.values()):
        raise NotCompilable("it selects by a mask that depends on a draw")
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
