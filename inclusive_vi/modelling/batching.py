"""Running code written for one draw on many draws."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_any_only, tree_map_only

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Values

_PRODUCTS = ("matmul", "rmatmul", "mv", "mm", "dot", "einsum", "linear")


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Set argument validation in `torch.distributions` for our own calls only."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class Tolerance(TorchFunctionMode):
    """A matrix that one draw cannot factorise gives NaN for that draw, and mixed precisions are promoted."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.linalg.cholesky:
            factor, failed = torch.linalg.cholesky_ex(*args, **kwargs)
            return factor * torch.where(failed == 0, 1.0, math.nan)[..., None, None]
        if func is torch.linalg.solve:
            func = lambda *given, **named: torch.linalg.solve_ex(*given, **named).result  # noqa: E731
        try:
            return func(*args, **kwargs)
        except RuntimeError:
            name = getattr(func, "__name__", "")
            writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
            product = name.strip("_") in _PRODUCTS

            def too_narrow(tensor: Tensor) -> bool:
                return tensor.dtype == torch.float32 or (product and not tensor.is_floating_point())

            if writes or not tree_any_only(Tensor, too_narrow, (args, kwargs)):
                raise
            args, kwargs = tree_map_only(
                Tensor, lambda item: item.double() if too_narrow(item) else item, (args, kwargs)
            )
            return func(*args, **kwargs)


class Batcher:
    """Maps a function over draws by `vmap`, or in a loop where `vmap` cannot.

    Attributes:
        looped: Whether draws are taken one at a time.
        tolerant: Whether `Tolerance` is on. It slows every operation, so it waits until it is needed.
        on_trial: Whether an error at every draw is the model's own fault, and is to be raised.
    """

    def __init__(self) -> None:
        self.looped = False
        self.tolerant = False
        self.on_trial = False
        # Its advice is meant for torch's developers.
        torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """A matrix that fails to factorise far from the posterior need not slow the rest of the fit."""
        before = self.tolerant
        try:
            yield
        finally:
            self.tolerant = before

    @contextmanager
    def tolerating(self) -> Iterator[None]:
        """For tracing: a compiled graph could not turn tolerant later."""
        with self.exploring():
            self.tolerant = True
            yield

    def __call__(
        self, function: Callable[[Values], Tensor], values: Values, shape: tuple[int, ...] | None = None
    ) -> Tensor:
        """`function` of each draw along the first axis of `values`. With its `shape`, every draw may fail."""
        try:
            with validation(False), Tolerance() if self.tolerant else nullcontext():
                return self._loop(function, values, shape) if self.looped else torch.vmap(function)(values)
        except torch.linalg.LinAlgError:
            if self.tolerant:
                raise
            self.tolerant = True
            return self(function, values, shape)

    def _loop(
        self, function: Callable[[Values], Tensor], values: Values, shape: tuple[int, ...] | None
    ) -> Tensor:
        reference = next(iter(values.values()))
        results: list[Tensor | None] = []
        for index in range(len(reference)):
            try:
                result = function({name: value[index] for name, value in values.items()})
                results.append(torch.as_tensor(result, dtype=reference.dtype, device=reference.device))
            except InclusiveVIError:
                raise
            except (ArithmeticError, ValueError, torch.linalg.LinAlgError):
                # Plain Python raises where torch would give NaN, as math.log(-1) does.
                results.append(None)
                all_failed = len(results) == len(reference) and all(item is None for item in results)
                if all_failed and (shape is None or self.on_trial):
                    raise
        shape = next((tuple(result.shape) for result in results if result is not None), shape or ())
        return torch.stack(
            [reference.new_full(shape, math.nan) if item is None else item for item in results]
        )
