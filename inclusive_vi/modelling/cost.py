"""What a model costs to evaluate. It is counted, not timed, so that a seed gives one answer on every machine."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.modelling.recursion.loop import LOOPS, Loop
from inclusive_vi.modelling.recursion.operation import run_loop
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.torch_internals.batches import is_batched

_PER_OPERATION, _PER_NUMBER, _PER_PRODUCT = 6e-6, 1.5e-9, 1e-10
_OWN_OPERATIONS, _OWN_NUMBERS_PER_COORDINATE = 30, 10  # of the family and the sampler around the model
_LOOP_OPERATIONS = 30  # what it costs to enter a scan
COUNTED_ROWS = 2**13
_PRODUCTS = {"matmul", "__matmul__", "mv", "mm", "linear", "linalg_solve_triangular", "linalg_cholesky_ex"}


class Cost(NamedTuple):
    """Nominal seconds for one call of the log density on all rows, and for each draw in that call.

    `widest` is the most numbers in any tensor that the model makes for one of a batch of draws.
    """

    per_call: float
    per_draw: float
    widest: int = 0

    def of_gradient(self, draws: int) -> float:
        return 2.5 * (self.per_call + draws * self.per_draw)


class WorkCounter(TorchFunctionMode):
    """Of the torch operations inside it. Backward passes and compiled densities go unseen."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.seconds, self.widest = 0, 0.0, 0

    @property
    def dispatch_seconds(self) -> float:
        """What does not grow with the tensors, as `seconds` does."""
        return _PER_OPERATION * self.operations

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        if func is run_loop:
            self._count_loop(args[0], args[0].steps(args[1:]))
        elif isinstance(first, Tensor):
            self.operations += 1
            self.seconds += _PER_NUMBER * first.numel()
            if is_batched(first):  # the others are shared by all draws
                self.widest = max(self.widest, first.numel())
            if getattr(func, "__name__", "") in _PRODUCTS:
                sizes = [arg.numel() for arg in args if isinstance(arg, Tensor)]
                self.seconds += _PER_PRODUCT * max(sizes, default=0)
        return result

    def _count_loop(self, loop: Loop, steps: int) -> None:
        self.operations += _LOOP_OPERATIONS
        self.widest = max(self.widest, *(steps * item.numel() for item in loop.results))
        if compiled := LOOPS[loop.digest].compiled:
            self.seconds += steps * compiled.seconds
        else:
            self.operations += steps * len(loop.sizes) // 2  # traced, they cost half as much
            self.seconds += steps * _PER_NUMBER * sum(loop.sizes)
            self.widest = max(self.widest, *loop.sizes)


@torch.no_grad()
def count_cost(target: Target, rows: Rows, point: Tensor) -> Cost:
    """For shared latents, at one point where the density is finite."""
    counted = COUNTED_ROWS if target.separable else max(rows.count, 1)
    batch = rows.take(slice(0, counted))
    with WorkCounter() as counter:
        target.log_density(point[None], batch)
    passes = max(1.0, rows.count / counted)
    dispatch = passes * _PER_OPERATION * (counter.operations + _OWN_OPERATIONS)
    arithmetic = passes * counter.seconds + _PER_NUMBER * _OWN_NUMBERS_PER_COORDINATE * len(point)
    if target.batcher.looped:
        return Cost(0.0, dispatch / 2 + arithmetic)
    return Cost(dispatch, arithmetic, counter.widest)
