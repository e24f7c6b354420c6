"""Watching a model's code as it runs, for faults that raise no error."""

import math
import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.modelling.enumeration import nearest_values
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.overrides.bounds import BoundFinder
from inclusive_vi.modelling.recursion.tape import is_recording
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, value_and_gradient
from inclusive_vi.randomness import Noise
from inclusive_vi.torch_internals.batches import for_all_draws, is_batched
from inclusive_vi.torch_internals.distributions import LogProb, intercepting
from inclusive_vi.torch_internals.trees import tensors_in

_LIBRARIES = ("torch", "pyro", "inclusive_vi", "contextlib", "functools")
_SCALES = ((0.1, 1.0, 3.0, 10.0), (1e2, 1e4, 1e7, 1e12))
_FARTHEST_TRANSFORMED = 30.0
_NEGLIGIBLE_NATS = 1e-3
_SUMS = ("add", "radd", "sub", "rsub")
_RESHAPINGS = ("getitem", "unsqueeze", "view", "reshape", "get", "sum", "mean")
_SHORTEST_SLIP = 5  # a few latents may well be crossed with as many others


def _users_line(frames: Iterable[tuple[FrameType, int]] | None = None) -> str:
    """Of the innermost frame that is the user's. By default the frames are the present ones."""
    for frame, line in frames or traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            return f"line {line} of {frame.f_code.co_filename}"
    return "the model"


def place_of(error: Exception) -> str:
    """The line of the model that raised it, and the distribution if it was raised inside one."""
    frames = list(traceback.walk_tb(error.__traceback__))
    owners = (frame.f_locals.get("self") for frame, _ in frames)
    kind = next((type(owner).__name__ for owner in owners if isinstance(owner, Distribution)), None)
    return f"{f'{kind} at ' if kind else ''}{_users_line(frames[::-1])}"


@torch.no_grad()
def find_bounds(target: Target, batch: Batch, noise: Noise) -> None:
    """Try points of every scale, in opposite pairs, and see which of the distributions' bounds are crossed."""
    finder, space = BoundFinder(), target.space

    def watched(distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
        finder.watch(distribution, value, in_scan=is_recording())
        return plain(distribution, value)

    def evaluate(z: Values) -> Tensor:
        finder.next_draw()
        total = torch.as_tensor(target.model.log_prior(z))
        if target.has_likelihood:
            total = total + torch.as_tensor(target.model.log_likelihood(z, batch)).sum()
        return total

    for scales in _SCALES:
        half = noise.normal((len(scales), space.size))
        points = nearest_values(space, torch.cat([half, -half]) * half.new_tensor(2 * scales)[:, None])
        for name, transform in space.transforms.items():
            if transform is not None:
                points[:, space.slices[name]].clamp_(-_FARTHEST_TRANSFORMED, _FARTHEST_TRANSFORMED)
        # A model need only work where its posterior is.
        with target.batcher.exploring(), intercepting(watched), suppress(Exception):
            target.map(evaluate, space.constrain(points), points.shape[:1], ())
    target.batcher.bounds = finder.crossed()


class _Watcher(TorchFunctionMode):
    """Notes work on a draw in single precision, and a column that is crossed with a vector of its length."""

    def __init__(self, looped: bool) -> None:
        super().__init__()
        self.looped, self.single, self.slip = looped, False, ""
        self._meant: dict[int, Tensor] = {}  # columns that the model itself made, as with x[:, None]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor):
            return result
        name = getattr(func, "__name__", "").strip("_")
        tensors = [item for item in args if isinstance(item, Tensor)]
        of_draw = self.looped or is_batched(result)
        self.single |= of_draw and result.dtype == torch.float32
        meant = any(id(item) in self._meant for item in tensors)
        if result.shape[-1:] == (1,):
            made = name in _RESHAPINGS and all(item.shape[-1:] != (1,) for item in tensors[:1])
            if meant or made:
                self._meant[id(result)] = result
        elif of_draw and name in _SUMS and len(tensors) == 2 and not meant:
            shapes = [item.shape for item in tensors]
            if _crossed(*shapes) and shapes[0].numel() >= _SHORTEST_SLIP:
                self._note(f"A tensor of shape {tuple(shapes[0])} meets one of shape {tuple(shapes[1])}")
        return result

    def log_prob(self, distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
        shape = (*distribution.batch_shape, *distribution.event_shape)
        own = value.shape[: value.ndim - len(distribution.event_shape)]
        if _crossed(own, distribution.batch_shape) and (
            id(value) not in self._meant or len(value) >= _SHORTEST_SLIP
        ):
            kind = type(distribution).__name__
            self._note(f"A {kind} of shape {shape} scores values of shape {tuple(value.shape)}")
        return plain(distribution, value)

    def _note(self, meeting: str) -> None:
        self.slip = self.slip or (
            f"{meeting} at {_users_line()}, which pairs every row with every other. Unless that is meant, give "
            "both one shape, as .squeeze(-1) does."
        )


def _crossed(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether they are a column and a vector of one length."""
    count = math.prod(first)
    return count > 1 and {tuple(first), tuple(second)} == {(count,), (count, 1)}


@torch.no_grad()
def watch_operations(target: Target, evaluate: Callable[[], Tensor]) -> None:
    """Warn of a slip in broadcasting, and keep a fit's double precision where the model would lose it."""
    batcher = target.batcher
    with _Watcher(batcher.looped) as watcher, intercepting(watcher.log_prob):
        plain = evaluate()
    if watcher.slip:
        warn(watcher.slip)
    if plain.dtype != torch.float64:
        return
    batcher.double = True
    try:
        # Constants that were rounded to single precision matter only if they change the density.
        changed = ((evaluate() - plain).abs().nan_to_num(0.0) > _NEGLIGIBLE_NATS).any()
        batcher.double = watcher.single or bool(changed)
    except Exception:  # it insists on single precision, as NumPy code or a custom operation may
        batcher.double = False


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.steps: list[tuple[str, list[Tensor], Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and for_all_draws(result).requires_grad:
            given = [for_all_draws(item) for item in tensors_in(args)]
            place = f"'{getattr(func, '__name__', '').strip('_')}' at {_users_line()}"
            self.steps.append((place, [item for item in given if item.requires_grad], for_all_draws(result)))
        return result


def _source_of_nan(target: Target, batch: Batch, point: Tensor) -> str:
    """The last operation that passes a NaN gradient back."""
    with torch.enable_grad():
        with _Recorder() as recorder:
            total = target.log_density(point[None].detach().requires_grad_(), batch).sum()
        pairs = [(place, tensor) for place, given, _ in recorder.steps for tensor in given]
        gradients = torch.autograd.grad(total, [tensor for _, tensor in pairs], allow_unused=True)
    spoiled = [
        place
        for (place, _), gradient in zip(pairs, gradients, strict=True)
        if gradient is not None and not gradient.isfinite().all()
    ]
    return spoiled[-1] if spoiled else "the model"


def drop_nan_gradients(target: Target, batch: Batch, points: Tensor, share: float) -> bool:
    """Go on without gradients if they are NaN at this share of the points whose density is finite."""
    if not target.differentiable:
        return False
    value, gradient = value_and_gradient(lambda at: target.log_density(at, batch), points)
    spoiled = value.isfinite() & gradient.isnan().any(1)
    if not spoiled.any() or spoiled.sum() < share * value.isfinite().sum():
        return False
    fault = (
        f"The log density is finite but its gradient is NaN, from {_source_of_nan(target, batch, points[spoiled][0])}. "
        "torch.where and nansum hide a NaN from the value but not from the gradient, so drop or fill missing "
        "values, and clamp a function's argument, before they are used."
    )
    if target.learns:
        raise InclusiveVIError(f"{fault} The model's parameters cannot be learned without it.")
    warn(f"{fault} The fit goes on without gradients, and so without HMC.")
    target.differentiable = False
    return True
