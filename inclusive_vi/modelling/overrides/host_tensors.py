"""Host tensors in the code of a model that runs on a device: `Gamma(2.0, 1.0)`, `torch.ones(3)`, `self.x`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inclusive_vi.modelling.overrides.operations import writes
from inclusive_vi.torch_internals.trees import tensors_in

_ARITHMETIC = frozenset(("add", "sub", "rsub", "mul", "div"))  # these take a host scalar as it is
_INDEXING = frozenset(("__getitem__", "__setitem__"))
# They need the sizes that they are given to be on the host.
_LEFT_ALONE = frozenset(
    ("tensor_split", "_pack_padded_sequence", "_pad_packed_sequence", "lstm", "gru", "rnn_tanh", "rnn_relu")
)

#: The targets that are off the host. While there is none, no model pays for `FollowDevice`.
off_host: WeakSet[Any] = WeakSet()


def following_devices() -> AbstractContextManager[Any]:
    return FollowDevice() if off_host else nullcontext()


class FollowDevice(TorchFunctionMode):
    """A host tensor that meets one on a device is copied there, without waiting for the device."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        devices = {tensor.device for tensor in tensors_in((*args, *kwargs.values()))}
        device = next((device for device in devices if device.type != "cpu"), None)
        if device is None or name in _LEFT_ALONE:
            return func(*args, **kwargs)
        if name == "as_tensor":  # Gamma, for one, would fetch a draw to where its parameters are
            return func(*args, **kwargs | {"device": device})
        if len(devices) == 1 or (writes(name) and args and getattr(args[0], "is_cpu", False)):
            return func(*args, **kwargs)  # a write to a copy would be lost

        def moved(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(moved, item))
            if not (isinstance(item, Tensor) and item.is_cpu) or _serves_as_it_is(item, name, args):
                return item
            return item.to(device, non_blocking=True)

        return func(*moved(args), **{key: moved(item) for key, item in kwargs.items()})


def _serves_as_it_is(tensor: Tensor, name: str, args: Any) -> bool:
    """As an index, a mask or a single number on the device would have to be waited for."""
    if name in _INDEXING and any(tensor is index for index in tensors_in(args[1:2])):
        return tensor.ndim == 0 or tensor.dtype == torch.bool
    return tensor.ndim == 0 and name.strip("_") in _ARITHMETIC
