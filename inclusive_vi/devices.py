"""Which device a fit runs on, and getting tensors there without waiting for it."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError

HOST = torch.device("cpu")
DeviceLike = str | torch.device
_DEEPEST = 6  # how far inside a user's objects a tensor is looked for


def choose_device(device: DeviceLike | None, *holders: Any) -> torch.device:
    """The device named; or else the one that the tensors in `holders` are on, if any is off the host."""
    if device is not None:
        return _usable(device)
    seen: set[int] = set()
    found = {tensor.device for holder in holders for tensor in _tensors_in(holder, _DEEPEST, seen)}
    found = {device for device in found if device.type not in ("cpu", "mps")}  # from MPS they go to the host
    if len(found) > 1:
        raise InclusiveVIError(
            f"The model and the data have tensors on {' and '.join(sorted(map(str, found)))}. "
            "Choose one with device=."
        )
    return _usable(found.pop()) if found else HOST


def _usable(name: DeviceLike) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    elif name == "gpu":  # as Lightning reads it
        name = "mps" if torch.backends.mps.is_available() else "cuda"
    try:
        device = torch.device(name) if isinstance(name, DeviceLike) else None
    except RuntimeError:
        device = None
    if device is None or device.type == "meta":
        raise InclusiveVIError(f"Unknown device {name!r}. Use 'cpu', 'cuda', 'cuda:1' or 'auto'.")
    if device.type == "cpu":
        return HOST
    if device.type == "mps":
        raise InclusiveVIError(
            "Apple's MPS has no float64, which the checks and summaries use whatever the fit's dtype. "
            "Use the CPU: 'cpu' or 'auto'."
        )
    # Asked without making a tensor, which would give every process of a run a context on the first GPU.
    backend: Any = getattr(torch, device.type, None)
    count = backend.device_count() if backend and backend.is_available() else 0
    if (device.index or 0) >= count:
        raise InclusiveVIError(
            f"The device '{device}' cannot be used: torch {torch.__version__} finds {count or 'no'} such "
            "device(s) here. Use 'cpu' or 'auto'."
        )
    if device.index is not None:
        return device
    return torch.device(device.type, backend.current_device() if backend.is_initialized() else 0)


def _tensors_in(holder: Any, depth: int, seen: set[int]) -> Iterator[Tensor]:
    if isinstance(holder, Tensor):
        yield holder
    elif depth and id(holder) not in seen:
        seen.add(id(holder))
        for part in _parts(holder):
            yield from _tensors_in(part, depth - 1, seen)


def _parts(holder: Any) -> list[Any]:
    if isinstance(holder, dict | list | tuple):  # a long one holds numbers
        return list(islice(holder.values() if isinstance(holder, dict) else holder, 100))
    if isinstance(holder, partial):
        return [holder.func, holder.args, holder.keywords]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):  # a bare log density holds its own data
        named = [holder.__globals__.get(name) for name in holder.__code__.co_names]
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                named.append(cell.cell_contents)
        return named
    if isinstance(holder, torch.nn.Module):
        return [*holder.parameters(), *holder.buffers(), *vars(holder).values()]
    plain = inspect.ismodule(holder) or inspect.isclass(holder)
    return [] if plain else list(getattr(holder, "__dict__", {}).values())


def send(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """`tensor.to`, but the host goes on while one of its tensors is copied to a device."""
    if not tensor.is_cpu or device.type == "cpu":
        return tensor.to(device, dtype)
    if device.type == "cuda":  # a copy from pageable memory may wait for the queue of kernels
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True).to(device, dtype)
