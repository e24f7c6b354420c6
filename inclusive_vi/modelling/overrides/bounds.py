"""A value outside a distribution's support, or an invalid argument, has density zero.

Unvalidated, torch's formulas carry on beyond their bounds. A mask on every call would be slow, so a trial
finds the bounds that the latents can cross, and only those are masked.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from inclusive_vi.torch_internals.batches import for_all_draws, is_batched
from inclusive_vi.torch_internals.distributions import LogProb, all_distributions, intercepting

_ROUNDING = 1e-6  # a sum of probabilities may pass 1 by this much


class _Bounded(NamedTuple):
    """The value or an argument of a distribution. Its last `axes` axes belong to one event."""

    name: str
    value: Tensor
    lower: Any
    upper: Any
    axes: int

    def moves(self) -> bool:
        return any(map(is_batched, (self.value, self.lower, self.upper)))

    def outside(self) -> Tensor:
        if self.upper is None:
            return self.value < self.lower
        above = self.value > self.upper
        return above if self.lower is None else above | (self.value < self.lower)

    def depth(self) -> Tensor:
        """How far outside, in all."""
        value = self.value.double()
        gaps = [] if self.lower is None else [self.lower - value]
        gaps += [] if self.upper is None else [value - self.upper]
        return reduce(torch.add, (gap.nan_to_num(0.0, 1e100).clamp_min(0).sum() for gap in gaps))

    def interior(self) -> Any:
        if self.lower is None or self.upper is None:
            return self.upper - 1 if self.lower is None else self.lower + 1
        width = self.upper - self.lower
        return self.lower + (width.clamp_max(2) if isinstance(width, Tensor) else min(width, 2)) / 2


def _bounded(distribution: Distribution, value: Tensor) -> Iterator[_Bounded]:
    """Arguments that it only passes on are left to the distribution that it passes them to."""
    parts: list[tuple[str, Any, Any]] = []
    with suppress(NotImplementedError):  # a user's own distribution need not declare these
        if isinstance(distribution, TransformedDistribution) or "base_dist" not in vars(distribution):
            parts.append(("value", value, distribution.support))
    with suppress(NotImplementedError):
        parts += [
            (name, vars(distribution).get(name), rule) for name, rule in distribution.arg_constraints.items()
        ]
    for name, tensor, rule in parts:
        entries = rule
        while isinstance(entries, constraints.independent):
            entries = entries.base_constraint
        lower = 0.0 if entries is constraints.simplex else getattr(entries, "lower_bound", None)
        upper = getattr(entries, "upper_bound", None)
        if isinstance(tensor, Tensor) and not (lower is None and upper is None):
            yield _Bounded(name, tensor, lower, upper, rule.event_dim)


class Bounds:
    """The bounds to mask, each as a distribution's class name with "value" or an argument's name."""

    def __init__(self, places: Iterable[Iterable[str]] = ()) -> None:
        self.places = sorted({tuple(place) for place in places})
        self.kinds = {kind for kind, _ in self.places}

    def __bool__(self) -> bool:
        return bool(self.places)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Bounds, (self.places,)

    @cached_property
    def _classes(self) -> list[type]:
        return [cls for cls in all_distributions() if cls.__name__ in self.kinds]

    def enforced(self, looped: bool) -> AbstractContextManager[None]:
        def log_prob(distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
            masks = []
            for part in _bounded(distribution, value):
                if (looped or part.moves()) and (type(distribution).__name__, part.name) in self.places:
                    outside = part.outside()
                    if part.name == "value":  # so that a mixture's other components keep their gradients
                        value = torch.where(outside, part.interior(), value)
                    masks.append(outside.flatten(-part.axes).any(-1) if part.axes else outside)
            terms = plain(distribution, value)
            return torch.where(reduce(torch.logical_or, masks), -math.inf, terms) if masks else terms

        return intercepting(log_prob, self._classes) if self else nullcontext()


class BoundFinder:
    """Watches `log_prob`. Data that is equally far outside a support at every draw crosses no bound."""

    def __init__(self) -> None:
        self._depths: dict[tuple[int, str, str], list[float]] = defaultdict(list)
        self._calls = 0

    def next_draw(self) -> None:
        self._calls = 0

    def watch(self, distribution: Distribution, value: Tensor, in_scan: bool) -> None:
        self._calls += 1
        for part in _bounded(distribution, value):
            if in_scan:  # one step stands for all, so whatever moves may cross
                depths = [0.0, math.inf if part.moves() else 0.0]
            else:
                depths = for_all_draws(part.depth()).flatten().tolist()
            self._depths[self._calls, type(distribution).__name__, part.name] += depths

    def crossed(self) -> Bounds:
        return Bounds(
            key[1:] for key, depths in self._depths.items() if max(depths) - min(depths) > _ROUNDING
        )
