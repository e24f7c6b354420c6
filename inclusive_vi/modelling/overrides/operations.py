"""torch's operations, made to work for code that was not written with batches or double precision in mind."""

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.torch_internals.thread_state import restoring_state
from inclusive_vi.torch_internals.trees import tensors_in, tree_map_only

T = TypeVar("T", bound=Callable[..., Any])

_PRODUCTS = ("matmul", "rmatmul", "mv", "mm", "dot", "einsum", "linear")
_QUERIES = frozenset(("__get__", "__len__", "dim", "size", "numel", "is_floating_point"))
_BLANKS = ("zeros", "ones", "empty", "full")
_MAKERS = frozenset(
    (
        "tensor",
        "eye",
        "clone",
        *(form.format(name) for name in _BLANKS for form in ("{}", "{}_like", "new_{}")),
    )
)


def outside_inference_mode() -> Callable[[T], T]:
    """Decorates work that users start: it may take gradients, and leaves torch as it was, even after Ctrl-C."""

    def decorate(function: T) -> T:
        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Entered only where it is needed: after Ctrl-C it may be left as late as the traceback is.
            with torch.inference_mode(False) if torch.is_inference_mode_enabled() else torch.enable_grad():
                return function(*args, **kwargs)

        return cast(T, restoring_state(call))

    return decorate


def writes(name: str) -> bool:
    """Whether the operation of this name works in place."""
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


class Tolerance(TorchFunctionMode):
    """Mends what torch would refuse. A matrix that one draw cannot factorise gives NaN for that draw, mixed
    precisions are promoted, and a number can be written under a mask that depends on the draw.

    Args:
        double: Also do in double precision all that torch would do in single.
        zero: Under `vmap`, a zero for each draw. New tensors then have a copy for each, and can be written to.
    """

    def __init__(self, double: bool = False, zero: Tensor | None = None) -> None:
        super().__init__()
        self.double, self.zero = double, zero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _QUERIES:
            return func(*args, **kwargs)
        func = _NEVER_RAISING.get(name, func)
        try:
            result = _in_double(func, name, args, kwargs) if self.double else func(*args, **kwargs)
        except RuntimeError:
            if name == "__setitem__" and _fill_under_mask(*args):
                return None
            if writes(name) or not any(_unfit(item, name) for item in tensors_in((args, *kwargs.values()))):
                raise
            args, kwargs = tree_map_only(Tensor, lambda item: _made_fit(item, name), (args, kwargs))
            result = func(*args, **kwargs)
        if self.zero is not None and name in _MAKERS and result.is_floating_point():
            # A distribution's plain numbers are never written to, and its bounds must stay constant.
            return result if sys._getframe(1).f_code.co_name == "broadcast_all" else result + self.zero
        return result


def _cholesky(*args: Any, **kwargs: Any) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(*args, **kwargs)
    return factor * torch.where(failed == 0, 1.0, math.nan)[..., None, None]


_NEVER_RAISING = {
    "linalg_cholesky": _cholesky,
    "linalg_solve": lambda *args, **kwargs: torch.linalg.solve_ex(*args, **kwargs).result,
    "linalg_inv": lambda *args, **kwargs: torch.linalg.inv_ex(*args, **kwargs).inverse,
}


def _too_narrow(tensor: Tensor, name: str) -> bool:
    return tensor.dtype == torch.float32 or (name.strip("_") in _PRODUCTS and not tensor.is_floating_point())


def _unfit(tensor: Tensor, name: str) -> bool:
    return _too_narrow(tensor, name) or tensor.is_inference()


def _made_fit(tensor: Tensor, name: str) -> Tensor:
    """Autograd cannot keep a tensor that was made under `inference_mode`, but it can keep a copy."""
    if _too_narrow(tensor, name):
        return tensor.double()
    return tensor.clone() if tensor.is_inference() else tensor


def _fill_under_mask(tensor: Tensor, mask: Any, value: Any) -> bool:
    """`tensor[mask] = value` with no shape that depends on the mask, if it is of that form."""
    if not (isinstance(mask, Tensor) and mask.dtype == torch.bool) or torch.as_tensor(value).ndim:
        return False
    tensor.copy_(torch.where(mask[(..., *[None] * (tensor.ndim - mask.ndim))], value, tensor))
    return True


def _widened(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.double() if item.dtype is torch.float32 else item
    if type(item) in (list, tuple):
        return type(item)(map(_widened, item))
    return torch.float64 if item is torch.float32 else item


def _in_double(func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    if name == "float":
        return args[0].double()
    if writes(name) and getattr(args[0], "dtype", None) is torch.float32:  # a copy would lose the writing
        return func(*args, **kwargs)
    args, kwargs = _widened(args), kwargs and {key: _widened(item) for key, item in kwargs.items()}
    result = func(*args, **kwargs)
    if not isinstance(result, Tensor) or result.dtype is not torch.float32:
        return result
    # It came from integers or from plain numbers, for which torch chooses single precision.
    with suppress(RuntimeError, TypeError):
        if any(isinstance(item, Tensor) for item in args):
            result = func(*tree_map_only(Tensor, Tensor.double, args), **kwargs)
        else:
            result = func(*args, **kwargs | {"dtype": torch.float64})
    return result.double()
