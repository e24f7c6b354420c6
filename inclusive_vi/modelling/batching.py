"""Running code written for one draw on many draws."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.overrides.bounds import Bounds
from inclusive_vi.modelling.overrides.host_tensors import following_devices
from inclusive_vi.modelling.overrides.operations import Tolerance
from inclusive_vi.torch_internals.distributions import validating
from inclusive_vi.torch_internals.thread_state import restoring_state

__all__ = ["Batcher", "Tolerance", "validation"]

_FLAGS = ("looped", "tolerant", "double", "writable")


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Set argument validation in `torch.distributions` for this thread's calls.

    A model's code always runs under this, so its host tensors are made to follow a device here too.
    """
    with validating(enabled), following_devices():
        yield


class Batcher:
    """Maps a function over draws by `vmap`, or in a loop where `vmap` cannot.

    Attributes:
        looped: Whether draws are taken one at a time.
        tolerant: Whether `Tolerance` is on. It slows every operation, so it waits until it is needed.
        double: Whether it is on for work that the model would do in single precision.
        writable: Whether it is on for a model that writes draws into tensors of its own.
        bounds: Those of distributions that the latents can cross.
        same_noise: If set, the model may use random numbers, and runs under this context, which replays them.
        random: Whether it was seen to use them. That context slows every operation, so it waits until then.
        on_trial: Whether an error at every draw is the model's own fault, and is to be raised.
    """

    def __init__(self) -> None:
        self.looped = self.tolerant = self.double = self.writable = self.on_trial = False
        self.bounds = Bounds()
        self.same_noise: Callable[[], AbstractContextManager] | None = None
        self.random = False

    def settings(self) -> dict[str, Any]:
        """As plain data, for a stored fit, where the bounds have the key "walls"."""
        return {name: getattr(self, name) for name in _FLAGS} | {"walls": list(map(list, self.bounds.places))}

    def restore(self, settings: dict[str, Any]) -> None:
        for name in _FLAGS:
            setattr(self, name, settings[name])
        self.bounds = Bounds(settings["walls"])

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

    @restoring_state
    def __call__(
        self, function: Callable[[Values], Tensor], values: Values, shape: tuple[int, ...] | None = None
    ) -> Tensor:
        """`function` of each draw along the first axis of `values`. With its `shape`, every draw may fail."""
        same_noise = self.same_noise if self.random or self.looped else None

        def one(z: Values) -> Tensor:
            zero = next(iter(z.values())).new_zeros(()) if self.writable else None
            with (
                same_noise() if same_noise else nullcontext(),
                Tolerance(self.double, zero) if self.tolerant or self.double else nullcontext(),
            ):
                return function(z)

        try:
            with validation(False), self.bounds.enforced(self.looped):
                if self.looped:
                    return self._loop(one, values, shape)
                return torch.vmap(one, randomness="same" if same_noise else "error")(values)
        except torch.linalg.LinAlgError:
            if self.tolerant:
                raise
            self.tolerant = True
        except RuntimeError as error:
            if same_noise or not (self.same_noise and "randomness" in str(error)):
                raise
            self.random = True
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
