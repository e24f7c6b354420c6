"""Normalising flows over shared latents. Each starts as the Gaussian that the warm start found."""

from collections.abc import Sequence

import torch
from torch import nn

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.flow_layers import FlowDensity, FlowLayers, Kind
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target


class Flow(WhitenedFamily):
    """Noise goes through the layers, is scaled and shifted, and is unwhitened."""

    kind: Kind = "affine"
    learning_rate = 0.005
    patience = 100

    def __init__(self, layers: int, hidden: Sequence[int], passes: int, pieces: int = 2) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence) or not hidden:
            raise InclusiveVIError(f"hidden is a list of layer widths, such as [32, 32], not {hidden!r}.")
        require_at_least(
            1, layers=layers, **{f"hidden[{index}]": width for index, width in enumerate(hidden)}
        )
        require_at_least(2, passes=passes)
        self.depth, self.hidden, self.passes, self.pieces = layers, hidden, passes, pieces

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.flow = FlowLayers(self.kind, self.size, 0, self.depth, self.hidden, self.passes, self.pieces)
        self.loc = nn.Parameter(torch.zeros(self.size))
        self.log_scale = nn.Parameter(torch.zeros(self.size))

    def forward(self, batch: Batch | None = None) -> FlowDensity:
        return FlowDensity([*self.flow.maps(), Diagonal(self.loc, self.log_scale), self.whitening()])


class CouplingFlow(Flow):
    """Each layer scales and shifts half the coordinates given the other half (Dinh et al., 2017).

    In one dimension it is a Gaussian.

    Args:
        layers: How many layers.
        hidden: The widths of each layer's network.
    """

    def __init__(self, *, layers: int = 4, hidden: Sequence[int] = (32, 32)) -> None:
        super().__init__(layers, hidden, passes=2)


class MaskedAutoregressiveFlow(Flow):
    """Each layer scales and shifts every coordinate given those before it (Papamakarios et al., 2017).

    In one dimension it is a Gaussian.

    Args:
        layers: How many layers.
        hidden: The widths of each layer's network.
        passes: More coordinates than this are grouped into so many blocks. A draw takes one pass of the
            network for each.
    """

    def __init__(self, *, layers: int = 2, hidden: Sequence[int] = (32, 32), passes: int = 8) -> None:
        super().__init__(layers, hidden, passes)


class SplineFlow(Flow):
    """An autoregressive flow of scaled and shifted rational-quadratic splines (Durkan et al., 2019).

    Args:
        layers: How many layers.
        hidden: The widths of each layer's network.
        passes: More coordinates than this are grouped into so many blocks. A draw takes one pass of the
            network for each.
        bins: The pieces of each spline.
    """

    kind = "spline"

    def __init__(
        self, *, layers: int = 2, hidden: Sequence[int] = (32, 32), passes: int = 8, bins: int = 8
    ) -> None:
        require_at_least(2, bins=bins)
        super().__init__(layers, hidden, passes, bins)


class NeuralAutoregressiveFlow(Flow):
    """An autoregressive flow of monotone networks (Huang et al., 2018).

    Draws are direct, and densities at other points take a numerical inverse, so it is far quicker with
    `ELBO(stick_the_landing=False)` than with any other objective.

    Args:
        layers: How many layers.
        hidden: The widths of each layer's network.
        passes: More coordinates than this are grouped into so many blocks. A density takes one numerical
            inverse for each.
        units: The sigmoids in each monotone network.
    """

    kind = "neural"

    def __init__(
        self, *, layers: int = 2, hidden: Sequence[int] = (32, 32), passes: int = 8, units: int = 4
    ) -> None:
        require_at_least(2, units=units)
        super().__init__(layers, hidden, passes, units)
