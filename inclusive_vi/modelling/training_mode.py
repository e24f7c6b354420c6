"""Layers that act differently in training: dropout, which is random, and normalisation over a batch."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)


def is_random(layer: nn.Module) -> bool:
    """As far as its class tells: a call of `functional.dropout` does not show."""
    if isinstance(layer, nn.MultiheadAttention | nn.RNNBase):
        return layer.training and layer.dropout > 0
    return layer.training and (isinstance(layer, nn.RReLU) or (isinstance(layer, _DROPOUTS) and layer.p > 0))


def keeps_statistics(layer: nn.Module) -> bool:
    """Whether it updates running means and variances from each batch, as batch normalisation does."""
    return layer.training and bool(getattr(layer, "track_running_stats", False))


def mixes_rows(layer: nn.Module) -> bool:
    """Without running statistics, batch normalisation uses the batch's in evaluation mode too."""
    normalises = any(base.__name__.endswith("BatchNorm") for base in type(layer).__mro__)
    return normalises and (layer.training or not getattr(layer, "track_running_stats", True))


@contextmanager
def keeping_modes(*parts: object) -> Iterator[None]:
    """Afterwards each layer that these parts have now is back in its own mode, as a frozen backbone must be."""
    modes = {
        layer: layer.training for part in parts if isinstance(part, nn.Module) for layer in part.modules()
    }
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def layer_names(layers: list[nn.Module]) -> str:
    return ", ".join(sorted({type(layer).__name__ for layer in layers}))
