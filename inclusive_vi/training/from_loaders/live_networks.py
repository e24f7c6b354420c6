"""Networks in training mode and mixed precision, under algorithms that compare draws by their densities."""

import copy
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.modelling.training_mode import (
    is_random,
    keeping_modes,
    keeps_statistics,
    layer_names,
    mixes_rows,
)
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.torch_internals.trees import tree_map_only

_AVERAGED_ROWS, _ROWS_AT_ONCE = 2**14, 128


def refuse_unfair_layers(target: Target) -> None:
    """Only the model's layers matter. Whatever an encoder does, its q for one update is a valid proposal."""
    layers = list(target.model.modules())
    if unfair := [layer for layer in layers if mixes_rows(layer) or keeps_statistics(layer)]:
        raise InclusiveVIError(
            f"The model has {layer_names(unfair)}, which learns from the statistics of a batch. One row's draw "
            "would then change another row's density, and a chain's state and its proposals would meet "
            "different models. Use GroupNorm or LayerNorm there, or freeze its running statistics with .eval(). "
            "An encoder may keep it."
        )
    if target.model.sequential and (random := [layer for layer in layers if is_random(layer)]):
        raise InclusiveVIError(
            f"The model has {layer_names(random)} in training mode, so the particles of one filter would meet "
            "different models. Remove it, or call .eval() on it."
        )


@torch.no_grad()
def average_statistics(parts: Approximation, layers: list[Any], rows: Rows, noise: Noise) -> None:
    """Running statistics remember some twenty batches, and their noise would shift every row's posterior."""
    if rows.count < 2:
        return
    counts = [copy.deepcopy(layer.num_batches_tracked) for layer in layers]
    momenta, index = [layer.momentum for layer in layers], noise.permutation(rows.count)[:_AVERAGED_ROWS]
    with keeping_modes(parts.reader):
        parts.reader.eval()
        for number, piece in enumerate(index.tensor_split(math.ceil(len(index) / _ROWS_AT_ONCE))):
            for layer in layers:
                layer.training, layer.momentum = True, 1 / (number + 1)
            parts.reader(rows.take(piece))
    for layer, momentum, count in zip(layers, momenta, counts, strict=True):
        layer.momentum = momentum
        layer.num_batches_tracked.copy_(count)


@contextmanager
def normalising(encoder: nn.Module, rows: int) -> Iterator[None]:
    """A batch of one row has no statistics, so batch normalisation uses its running ones."""
    lone = [layer for layer in encoder.modules() if mixes_rows(layer)] if rows == 1 else []
    if not all(getattr(layer, "track_running_stats", True) for layer in lone):
        raise InclusiveVIError(
            f"A batch has one row, which {layer_names(lone)} cannot normalise without running statistics. "
            "Give the DataLoader drop_last=True, or another batch_size."
        )
    with keeping_modes(*lone):
        for layer in lone:
            layer.eval()
        yield


@contextmanager
def one_mask(parts: Approximation, *keys: int | str) -> Iterator[None]:
    """Every draw, in every evaluation of the model, meets the same random numbers: one dropout mask."""
    batcher = parts.target.batcher
    before = batcher.same_noise
    batcher.same_noise = partial(seeded, *keys)
    try:
        yield
    finally:
        batcher.same_noise = before


@contextmanager
def autocast_in_networks_only(parts: Approximation) -> Iterator[None]:
    """Weights are differences of log densities in the hundreds, which three digits could not resolve."""
    kind = parts.device.type
    if not torch.is_autocast_enabled(kind):
        yield
        return

    def enter(network: nn.Module, inputs: Any) -> None:
        torch.set_autocast_enabled(kind, True)

    def leave(network: nn.Module, inputs: Any, output: Any) -> Any:
        torch.set_autocast_enabled(kind, False)
        return tree_map_only(
            Tensor, lambda item: item.to(parts.dtype) if item.is_floating_point() else item, output
        )

    encoder = getattr(parts.reader, "network", None)
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(kind, torch.get_autocast_dtype(kind), False, cache_enabled=False))
        for network in [*_networks(parts.target.model), *([] if encoder is None else [encoder])]:
            stack.enter_context(network.register_forward_pre_hook(enter))
            stack.enter_context(network.register_forward_hook(leave, always_call=True))
        yield


def _networks(owner: nn.Module) -> Iterator[nn.Module]:
    """The outermost modules that can be called, inside any lists and dicts of modules."""
    for child in owner.children():
        yield from _networks(child) if type(child).forward is nn.Module.forward else [child]
