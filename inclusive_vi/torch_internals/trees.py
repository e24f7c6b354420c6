"""Nested tuples, lists and dicts of tensors."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only

__all__ = ["tensors_in", "tree_flatten", "tree_leaves", "tree_map_only"]


def tensors_in(arguments: Iterable[Any]) -> list[Tensor]:
    """Of a call to torch. It is several times faster than `tree_leaves`, and looks inside slices too."""
    found = []
    for item in arguments:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, (tuple, list)):
            found += tensors_in(item)
        elif isinstance(item, slice):
            found += tensors_in((item.start, item.stop, item.step))
    return found
