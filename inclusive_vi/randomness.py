"""Seeds derived from a purpose and a position, so that no generator state needs storing."""

import hashlib
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.devices import HOST, send
from inclusive_vi.torch_internals.dispatch import DispatchMode, defaults, in_order, is_composite, name_of
from inclusive_vi.torch_internals.trees import tensors_in


def derive_seed(*keys: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest(), "little")


class Noise:
    """A private stream of random numbers, delivered with one dtype on one device."""

    def __init__(
        self, *keys: int | str, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
    ) -> None:
        self.dtype, self.device = dtype, torch.device(device)
        # Drawn on the host, so that a seed gives the same numbers on every device.
        self.generator = torch.Generator().manual_seed(derive_seed(*keys))

    def normal(self, shape: Sequence[int]) -> Tensor:
        # Single precision is several times faster to draw, and its grain is far below any Monte Carlo error.
        drawn = torch.randn(tuple(shape), generator=self.generator, dtype=torch.float32)
        return send(drawn, self.device, self.dtype)

    def uniform(self, shape: Sequence[int]) -> Tensor:
        return send(torch.rand(tuple(shape), generator=self.generator, dtype=self.dtype), self.device)

    def integers(self, high: int, shape: Sequence[int]) -> Tensor:
        """Indices, left on the host, where rows are kept."""
        return torch.randint(high, tuple(shape), generator=self.generator)

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator)


class seeded(DispatchMode):
    """For code that would draw from the global generator: in this thread, it is given a private one."""

    traces = False

    def __init__(self, *keys: int | str) -> None:
        super().__init__()
        self.generator = cache(lambda device: torch.Generator(device).manual_seed(derive_seed(*keys)))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        if is_composite(func):
            with self:
                return func.decompose(*args, **kwargs)
        given = dict(zip(defaults(func), in_order(func, args, kwargs), strict=True))
        if given.get("generator") is not None:
            return func(*args, **kwargs)
        device = given.get("device") or next((tensor.device for tensor in tensors_in(args)), HOST)
        if (overload := _with_generator(func)) and device.type in ("cpu", "cuda", "xpu"):
            return overload(*args, **kwargs | {"generator": self.generator(device)})
        if name_of(func) == "native_dropout" and given["train"] is not False:
            with self:
                kept = torch.empty_like(args[0], dtype=torch.bool).bernoulli_(1 - given["p"])
            return args[0] * kept / (1 - given["p"] or 1), kept
        backend: Any = torch.get_device_module(device) if device.type != "meta" else None
        if not hasattr(backend, "get_rng_state"):  # attention on the host, which draws nothing
            return func(*args, **kwargs)
        # A device's fused kernel, such as cuDNN's recurrent layers, takes no generator. It borrows the device's.
        before = backend.get_rng_state(device)
        try:
            backend.set_rng_state(self.generator(device).get_state(), device)
            return func(*args, **kwargs)
        finally:
            self.generator(device).set_state(backend.get_rng_state(device))
            backend.set_rng_state(before, device)


@cache
def _with_generator(func: Any) -> Any:
    """The overload that has the same arguments and a generator, if there is one."""
    overloads = [getattr(func.overloadpacket, name) for name in func.overloadpacket.overloads()]
    wanted = {*defaults(func), "generator"}
    return (
        func
        if "generator" in defaults(func)
        else next((item for item in overloads if set(defaults(item)) == wanted), None)
    )


def to_uniform(normal: Tensor) -> Tensor:
    """Standard normal noise, the only kind an update is given, as uniform noise."""
    return 0.5 * torch.erfc(-normal * 0.5**0.5)


def choose(log_weights: Tensor, normal: Tensor) -> Tensor:
    """An index along the first axis, drawn in proportion to the weights; `normal` has the other axes."""
    cumulative = log_weights.softmax(0).cumsum(0)
    return (cumulative[:-1] < to_uniform(normal) * cumulative[-1]).sum(0)
