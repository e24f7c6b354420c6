"""The processes that share a fit."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch.distributed
from torch import Tensor

_Value = TypeVar("_Value")


class LostProcessError(RuntimeError):
    """Another process of this run has gone."""


@dataclass(frozen=True)
class Ranks:
    """Every process must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    def average(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        total = tensor / self.size
        torch.distributed.all_reduce(total)
        return total

    def largest(self, values: list[float], device: torch.device) -> list[float]:
        if self.size == 1:
            return values
        tensor = torch.tensor(values, dtype=torch.float32, device=device)
        torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MAX)
        return tensor.tolist()

    def gather(self, value: _Value) -> list[_Value]:
        """Every process's value, in order of rank."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def broadcast(self, value: _Value) -> _Value:
        """The first process's value."""
        values = [value]
        if self.size > 1:
            torch.distributed.broadcast_object_list(values)
        return values[0]


@contextmanager
def keeping_contact() -> Iterator[None]:
    """Says in plain words what a failed exchange means, be it one of ours or one of Lightning's."""
    try:
        yield
    except RuntimeError as error:
        place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if not (place.parent.name == "distributed" and torch.distributed.is_initialized()):
            raise
        reason = str(error).strip().partition("\n")[0].split("] ", 1)[-1].partition(". ")[0]
        raise LostProcessError(
            f"Contact with another process of this run was lost ({reason}). Resume from the last checkpoint."
        ) from error
