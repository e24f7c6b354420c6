"""Compiling a function once it has been called enough. Calls are counted, so that a seed gives one answer."""

from typing import Any

import torch
from torch import Tensor

from inclusive_vi.compiling.compiled_rows import CompiledRows, RowFunction, compile_rows
from inclusive_vi.compiling.statements import LeftToTorch, NotCompilable
from inclusive_vi.errors import logger, say_once
from inclusive_vi.torch_internals.dispatch import is_traced

_CALLS_THAT_REPAY, _EXAMPLES = 60, 3


class CompiledSum(CompiledRows):
    """The sum of several terms. Those that differ only in their data share one library."""

    def __init__(self, terms: list[CompiledRows]) -> None:
        self.terms, self.seconds = terms, sum(term.seconds for term in terms)
        largest = max(term._workspace for term in terms)
        for term in terms:  # they run in turn
            term._workspace, term._spare = largest, terms[0]._spare

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        totals = self.terms[0](*tensors)
        for term in self.terms[1:]:
            totals = [total.add_(part) for total, part in zip(totals, term(*tensors), strict=True)]
        return totals


class OnDemand:
    """The sum of `terms`, which take points and give a log density first. With None it is left to torch.

    Args:
        quiet: For a function that costs little more if it cannot be compiled, so that users need not be told.
    """

    def __init__(self, *terms: RowFunction | None, quiet: bool = False) -> None:
        self.terms, self.quiet = [term for term in terms if term is not None], quiet
        self.compiled: CompiledRows | None = None
        self._work, self._due = 0.0, float(_CALLS_THAT_REPAY)

    def now(self, points: Tensor) -> CompiledRows | None:
        return self.after(max(0.0, _CALLS_THAT_REPAY - self._work), points)

    def after(self, calls: float, points: Tensor) -> CompiledRows | None:
        """The compiled function, if work like so many more small calls makes it worth while, and it can be had."""
        if is_traced():
            return None
        self._work += calls
        if self.compiled is None and self.terms and self._work >= self._due:
            self._due = 8 * self._work  # it may only have differed from torch far from the posterior
            try:
                with torch.no_grad():
                    terms = [compile_rows(term, points[:_EXAMPLES].detach()) for term in self.terms]
                self.compiled = CompiledSum(terms) if terms[1:] else terms[0]
            except NotCompilable as reason:
                tell = logger.debug if self.quiet or isinstance(reason, LeftToTorch) else say_once
                tell(
                    f"The density runs in torch, which can be several times slower than compiled code: {reason}."
                )
        return self.compiled


class KnownGradient(torch.autograd.Function):
    """`apply(points, compiled)` puts a compiled density into a graph, by the gradient that it gives."""

    @staticmethod
    def forward(context: Any, points: Tensor, compiled: CompiledRows) -> Tensor:
        value, gradient = compiled(points.reshape(-1, points.shape[-1]))
        context.save_for_backward(gradient.view(points.shape))
        return value.view(points.shape[:-1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weight: Tensor) -> tuple[Tensor, None]:
        return weight[..., None] * context.saved_tensors[0], None
