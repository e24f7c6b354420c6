"""zuko's transforms as maps, with or without a context. zuko is imported only when a flow is built."""

import importlib
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Transform

from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Map
from inclusive_vi.families.sigmoidal import SigmoidalTransform
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.target import value_and_gradient
from inclusive_vi.torch_internals.distributions import validates

Kind = Literal["affine", "inverse_affine", "spline", "neural"]


class ZukoMap(NamedTuple):
    """A zuko layer, given its context.

    Attributes:
        normalising: Whether its direct, cheap direction is `pull`, and not `push`.
        blocks: The coordinates of each block, in their order.
    """

    layer: Any
    context: Tensor | None
    normalising: bool
    blocks: list[list[int]]

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply(source, inverse=self.normalising)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply(image, inverse=not self.normalising)

    def _apply(self, given: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        if not inverse:
            result, log_determinant = self.layer(self.context).call_and_ladj(given)
        elif len(self.blocks) == 1:
            result = (transform := self.layer(self.context)).inv(given)
            log_determinant = transform.call_and_ladj(result)[1]
        else:
            result, log_determinant = self._by_blocks(given)
        return result, -log_determinant if self.normalising else log_determinant

    def _by_blocks(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """zuko's inverse transforms every coordinate in every pass. One block in each is several times faster."""
        layer, utils = self.layer, _zuko().utils
        result, log_determinant = given.new_zeros(given.shape[-1]), given.new_zeros(())
        for block in self.blocks:
            read = (
                result
                if self.context is None
                else torch.cat(utils.broadcast(result, self.context, ignore=1), -1)
            )
            index = torch.tensor(block, device=given.device)
            parameters = layer.hyper(read).unflatten(-1, (-1, layer.total)).index_select(-2, index)
            transform, image = (
                layer.univariate(*utils.unpack(parameters, layer.shapes)),
                given.index_select(-1, index),
            )
            values = transform.inv(image)
            log_determinant = log_determinant + transform.log_abs_det_jacobian(values, image).sum(-1)
            result = result.expand(*values.shape[:-1], -1).index_copy(-1, index, values)
        return result, log_determinant


class FlowDensity(Transported):
    def path_log_prob(self, points: Tensor) -> Tensor:
        # One pass through the flow, where the general form takes two.
        log_q, slope = value_and_gradient(self.log_prob, points)
        return log_q + (slope * (points - points.detach())).sum(-1)


class FlowLayers(nn.Module):
    """Masked autoregressive layers in alternating order, which start as the identity.

    Args:
        kind: What a layer does to each coordinate. Densities are the cheap direction of "affine" and
            "spline"; draws are that of "inverse_affine" and "neural".
        size: The number of coordinates.
        context: The size of a vector that the layers also read.
        layers: How many layers.
        hidden: The widths of each layer's network.
        passes: The coordinates fall into at most this many blocks, each depending on those before it. The
            dear direction takes one pass of the network for each block. Two blocks make a coupling layer.
        pieces: The bins of a spline, or the units of a monotone network.
    """

    def __init__(
        self,
        kind: Kind,
        size: int,
        context: int = 0,
        layers: int = 2,
        hidden: Sequence[int] = (32, 32),
        passes: int = 8,
        pieces: int = 8,
    ) -> None:
        super().__init__()
        self.normalising = kind in ("affine", "spline")
        univariate, shapes = _univariate(kind, pieces)
        self.layers = nn.ModuleList(
            _zuko().flows.MaskedAutoregressiveTransform(
                features=size,
                context=context,
                passes=passes,
                order=_order(size, index),
                univariate=univariate,
                shapes=shapes,
                hidden_features=tuple(hidden),
                activation=nn.SiLU,  # smooth, for HMC and for gradients through draws
            )
            for index in range(layers)
        )
        self.blocks = [_blocks(layer) for layer in self.layers]
        for layer in self.layers:
            # A layer of one coordinate and no context has plain parameters in place of a network.
            last: Any = getattr(layer, "hyper", [layer])[-1]
            for parameter in last.parameters():
                nn.init.zeros_(parameter)

    def maps(self, context: Tensor | None = None) -> list[Map]:
        """The leading axes of `context` broadcast against those of the points."""
        return [
            ZukoMap(layer, context, self.normalising, blocks)
            for layer, blocks in zip(self.layers, self.blocks, strict=True)
        ]


def _blocks(layer: Any) -> list[list[int]]:
    order = layer.order.tolist() if hasattr(layer, "order") else [0]
    return [[index for index, place in enumerate(order) if place == block] for block in sorted(set(order))]


def _order(size: int, layer: int) -> Tensor:
    """Forwards, then backwards; every other pair of layers puts neighbours into different halves."""
    order = torch.arange(size)
    if layer % 4 >= 2:
        order = torch.cat([order[::2], order[1::2]]).argsort()
    return size - 1 - order if layer % 2 else order


def _univariate(kind: Kind, pieces: int) -> tuple[Callable[..., Transform], list[tuple[int, ...]]]:
    """What makes one coordinate's transform from its parameters, and their shapes."""
    if kind == "spline":
        return _affine_then_spline, [(), (), (pieces,), (pieces,), (pieces - 1,)]
    if kind == "neural":
        return SigmoidalTransform, [(pieces,)] * 3
    return _zuko().transforms.MonotonicAffineTransform, [(), ()]


def _affine_then_spline(shift: Tensor, scale: Tensor, *knots: Tensor) -> Transform:
    """A spline is the identity outside its box, so the affine part brings the mass inside."""
    transforms = _zuko().transforms
    return transforms.ComposedTransform(
        transforms.MonotonicAffineTransform(shift, scale), transforms.MonotonicRQSTransform(*knots)
    )


@cache
def _zuko() -> ModuleType:
    # Importing zuko turns argument validation off for all of torch.distributions; this puts it back.
    with validation(validates()):
        return importlib.import_module("zuko")
