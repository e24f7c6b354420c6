"""What a check returns."""

from typing import Literal, NamedTuple

from torch import Tensor


class Finding(NamedTuple):
    """
    Attributes:
        code: The check's name, or that of one of its tests.
        text: What was found and what to try, in full sentences. It speaks of the worst unit.
        units: Which units it is about, as booleans, or None for all.
        kind: A "problem" costs those units their trust, and a "fault" is one that no sampler can mend. The others
            are only told: a "note", a "conflict" between prior and data, or why the check was "skipped".
    """

    code: str
    text: str
    units: Tensor | None = None
    kind: Literal["problem", "fault", "note", "conflict", "skipped"] = "problem"

    @property
    def is_problem(self) -> bool:
        return self.kind in ("problem", "fault")


def worst_unit(at_fault: Tensor, scores: Tensor) -> int:
    """Of those at fault, the one with the highest score."""
    return int(scores.double().nan_to_num(nan=float("inf")).masked_fill(~at_fault, -float("inf")).argmax())
