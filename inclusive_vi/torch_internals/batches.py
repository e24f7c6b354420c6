"""What `vmap` hides from the function that it maps."""

from typing import Any

from torch import Tensor
from torch._C import _functorch

#: Of the innermost `vmap` or other transform of `torch.func`, or None outside them all.
current_level = _functorch.maybe_current_level


def transforms() -> set[str]:
    """The kinds at work in this thread, such as "Vmap", "Grad" and "Jvp"."""
    return {layer.key().name for layer in _functorch.get_interpreter_stack() or ()}


def is_batched(value: Any) -> bool:
    """Under `vmap`, whether it depends on the draw."""
    return isinstance(value, Tensor) and _functorch.is_batchedtensor(value)


def for_all_draws(value: Tensor) -> Tensor:
    """What lies behind one draw's view of a tensor under `vmap`."""
    while is_batched(value):
        value = _functorch.get_unwrapped(value)
    return value


def first_draw(tensor: Tensor) -> Tensor:
    """A plain copy of its value for the first draw. Call it outside the `vmap`."""
    axes = []
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if is_batched(tensor):
            axes.append(_functorch.maybe_get_bdim(tensor))
        tensor = _functorch.get_unwrapped(tensor)
    tensor = tensor.detach()
    for axis in reversed(axes):
        tensor = tensor.select(axis, 0)
    return tensor.clone()


def batched(tensor: Tensor) -> Tensor:
    """The same values, but taken by the innermost `vmap` to depend on the draw."""
    layer = _functorch.peek_interpreter_stack()
    if layer is None or layer.key().name != "Vmap" or _functorch.maybe_get_level(tensor) == layer.level():
        return tensor
    draws = _functorch.CVmapInterpreterPtr(layer).batchSize()
    return _functorch._add_batch_dim(tensor.expand(draws, *tensor.shape), 0, layer.level())
