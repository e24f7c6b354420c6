"""Seeds derived from a purpose and a position, so that no generator state needs storing."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from inclusive_vi.devices import send

_global_generator = threading.RLock()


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


@contextmanager
def seeded(*keys: int | str) -> Iterator[None]:
    """Seed the global generators for code that can use no other, and put them back after."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with _global_generator, torch.random.fork_rng(gpus, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(derive_seed(*keys))
        yield


def to_uniform(normal: Tensor) -> Tensor:
    """Standard normal noise, the only kind an update is given, as uniform noise."""
    return 0.5 * torch.erfc(-normal * 0.5**0.5)


def choose(log_weights: Tensor, normal: Tensor) -> Tensor:
    """An index along the first axis, drawn in proportion to the weights; `normal` has the other axes."""
    cumulative = log_weights.softmax(0).cumsum(0)
    return (cumulative[:-1] < to_uniform(normal) * cumulative[-1]).sum(0)
