"""Units that are groups of rows: their tensors are (units, longest, ...), and "mask" says which places are real."""

from collections.abc import Mapping

import torch
from torch import Tensor

MASK = "mask"


def mask_for(batch: Mapping[str, Tensor], name: str) -> Tensor | None:
    """The mask, if the units are groups and this tensor has an entry for each of their places."""
    mask = batch.get(MASK)
    if mask is None or mask.dtype != torch.bool or mask.ndim != 2 or name not in batch:
        return None
    return mask if batch[name].shape[:2] == mask.shape else None


def masked(values: Tensor, mask: Tensor, other: Tensor | float = 0) -> Tensor:
    """`values`, (units, longest, ...), with `other` in the padding."""
    return torch.where(mask[(..., *[None] * (values.ndim - 2))], values, other)


def fill_padding(batch: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The padding as copies of a real row. A NaN or log(0) there would reach the gradient through any mask."""
    filled, mask = dict(batch), mask_for(batch, MASK)
    if mask is None or mask.all() or not mask.any():
        return filled
    occupied, first = mask.to(torch.uint8).max(1)
    units = torch.where(occupied > 0, torch.arange(len(mask), device=mask.device), occupied.argmax())
    for name, tensor in batch.items():
        if name == MASK or mask_for(batch, name) is None:
            continue
        # A matrix of the groups' own values may be as wide as the mask by chance, and must not be overwritten.
        padding = tensor[~mask]
        if name == "y" or tensor.ndim > 2 or not padding.isfinite().all() or (padding == padding[0]).all():
            filled[name] = masked(tensor, mask, tensor[units, first[units]][:, None])
    return filled
