"""Putting back what torch keeps for each thread. Ctrl-C can fall between a `with` statement's set-up and its body."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch._C import _functorch

from inclusive_vi.torch_internals import distributions
from inclusive_vi.torch_internals.dispatch import function_modes

P = ParamSpec("P")
T = TypeVar("T")


class ThreadState(NamedTuple):
    function_modes: list[Any]
    dispatch_modes: int
    transforms: int
    grad_enabled: bool
    distributions: distributions.Settings

    @classmethod
    def now(cls) -> "ThreadState":
        depths = torch._C._len_torch_dispatch_stack(), _functorch.get_dynamic_layer_stack_depth()
        return cls(function_modes(), *depths, torch.is_grad_enabled(), distributions.settings())

    def restore(self) -> None:
        for _ in function_modes():
            torch._C._pop_torch_function_stack()
        for mode in self.function_modes:
            torch._C._push_on_torch_function_stack(mode)
        while torch._C._len_torch_dispatch_stack() > self.dispatch_modes:
            torch._C._pop_torch_dispatch_stack(None)
        _functorch.pop_dynamic_layer_stack_and_undo_to_depth(self.transforms)
        torch.set_grad_enabled(self.grad_enabled)
        distributions.apply(self.distributions)


def restoring_state(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that users call: wherever it is interrupted, torch is left as it was found."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        before = ThreadState.now()
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            _close_abandoned_contexts(error)
            before.restore()
            raise

    return call


def restoring_state_in_methods(cls: type[T]) -> type[T]:
    """The same for each public method of a class."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, restoring_state(method))
    return cls


def _close_abandoned_contexts(error: BaseException | None) -> None:
    """A traceback keeps them alive, and they would undo their work whenever it is dropped."""
    while error is not None:
        # An ordinary error leaves none, and its frames are kept for the debugger.
        for frame, _ in traceback.walk_tb(None if isinstance(error, Exception) else error.__traceback__):
            if frame.f_globals.get("__name__", "").partition(".")[0] in ("contextlib", "torch"):
                with suppress(RuntimeError):  # it is still running
                    frame.clear()
        error = error.__context__
