"""Where each series lies among the padded steps: from its first observation to its length."""

import torch
from torch import Tensor

from inclusive_vi.modelling.rows import Batch


class Spans:
    """Algorithms see *aligned* steps, in which every series begins at 0 and repeats its last step after it ends.

    So what lies outside a span is never read, and no time is spent beyond the longest series of a batch.

    Attributes:
        padded: The number of steps in the data.
        steps: The number of aligned steps.
        begin, end, length: Of each series, in the data's steps.
        live: (steps, series): whether an aligned step is part of its series. None if all are.
    """

    def __init__(self, data: Batch) -> None:
        y = data["y"]
        series, self.padded = y.shape[:2]
        self.end = data["length"].long() if "length" in data else y.new_full((series,), self.padded).long()
        self._observed = ~y.isnan().reshape(series, self.padded, -1).all(-1)
        self.begin = self._observed.to(torch.uint8).argmax(1).minimum(self.end - 1)
        self.length = self.end - self.begin
        # An update must not wait for a device, so there it takes all the padded steps.
        shortest, longest = torch.stack(self.length.aminmax()).tolist() if y.is_cpu else (0, self.padded)
        self.steps = max(longest, 2)
        self.live = None if shortest == self.steps else self._range(self.steps)[:, None] < self.length
        self._whole = shortest == self.steps == self.padded

    @property
    def inside(self) -> Tensor:
        """(series, padded)."""
        steps = self._range(self.padded)
        return (steps >= self.begin[:, None]) & (steps < self.end[:, None])

    @property
    def observed_steps(self) -> Tensor:
        """How many steps of each series have an observation."""
        return (self._observed & self.inside).sum(1)

    def align(self, tensor: Tensor, axis: int = 0) -> Tensor:
        """From (..., series, padded, ...), with the series on `axis`, to (..., steps, series, ...)."""
        if not self._whole:
            index = (self.begin[:, None] + self._range(self.steps)).minimum(self.end[:, None] - 1)
            tensor = _take_steps(tensor, index, axis)
        return tensor.transpose(axis, axis + 1)

    def place(self, tensor: Tensor, axis: int = 0) -> Tensor:
        """The inverse of `align`. Steps outside a span repeat the nearest one in it."""
        tensor = tensor.transpose(axis, axis + 1)
        if self._whole:
            return tensor
        index = (self._range(self.padded) - self.begin[:, None]).clamp_min(0)
        return _take_steps(tensor, index.minimum(self.length[:, None] - 1), axis)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.end.device)


def where_live(live: Tensor | None, value: Tensor, otherwise: Tensor | float, own_axes: int = 0) -> Tensor:
    """`value` has `own_axes` axes after those of `live`."""
    return value if live is None else torch.where(live[(..., *[None] * own_axes)], value, otherwise)


def _take_steps(tensor: Tensor, index: Tensor, axis: int) -> Tensor:
    axis %= tensor.ndim
    own = tensor.shape[axis + 2 :]
    index = index[(..., *[None] * len(own))].expand(*tensor.shape[:axis], *index.shape, *own)
    return tensor.gather(axis + 1, index)
