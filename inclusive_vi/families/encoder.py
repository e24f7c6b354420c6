"""What amortised families share: a network that reads each row."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.networks import (
    checked_widths,
    column_moments,
    default_widths,
    mlp,
    output_shape,
    require_module,
)
from inclusive_vi.modelling.row_support import check_row_support
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target


class RowNetwork(nn.Module):
    """An MLP on standardised columns. The columns are passed on beside its output, so that a posterior
    that is linear in them stays right beyond the training rows."""

    centre: Tensor
    scale: Tensor

    def __init__(self, columns: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))
        self.layers = mlp(columns, hidden)
        self.width = columns + (hidden[-1] if hidden else 0)

    def standardise(self, mean: Tensor, sd: Tensor, bits: Tensor) -> None:
        # A bit or a pixel that is seldom set would be huge in its own sds.
        self.centre.copy_(mean)
        self.scale.copy_(torch.where(bits | (sd == 0), 1.0, sd))

    def forward(self, rows: Tensor) -> Tensor:
        # Under torch.export, len(rows) would fix the number of rows.
        columns = (rows.reshape(rows.shape[0], -1) - self.centre) / self.scale
        return torch.cat([columns, self.layers(columns)], 1) if len(self.layers) else columns


class Encoder(Family):
    """A family of per-row latents. A subclass turns `features(batch)`, (rows, width), into q.

    Attributes:
        inputs: The tensors of the data that it reads.
    """

    learning_rate = 0.003  # for a network of the user's
    patience = 150

    def __init__(
        self, network: nn.Module | None, hidden: Sequence[int] | None, inputs: Sequence[str] | None
    ) -> None:
        super().__init__()
        require_module("network", network)
        if network is not None and hidden is not None:
            raise InclusiveVIError("hidden shapes the default network. Give network or hidden, not both.")
        self.hidden = None if hidden is None else checked_widths("hidden", hidden)
        self.chosen_inputs = [inputs] if isinstance(inputs, str) else inputs
        self.users_network = network is not None
        self.network = nn.Identity() if network is None else network

    def setup(self, target: Target) -> None:
        name, shapes = type(self).__name__, target.schema.shapes
        if not target.structure.amortised:
            raise InclusiveVIError(
                f"{name} is for models whose latents are all per-row, and this one's are not. Use the "
                "default family, or declare each latent with per_row=True."
            )
        usual = [tensor for tensor in shapes if tensor in ("x", target.model.observed)]
        self.inputs = list(self.chosen_inputs or (usual if target.model.observed in shapes else shapes))
        for tensor in self.inputs:
            if tensor not in shapes:
                raise InclusiveVIError(
                    f"{name} cannot read '{tensor}': the data has none. {suggest(tensor, shapes)}"
                )
        columns = sum(math.prod(shapes[tensor]) for tensor in self.inputs)
        if self.users_network:
            row_shape = shapes[self.inputs[0]] if len(self.inputs) == 1 else ()
            self.width = math.prod(output_shape("network", self.network, row_shape or (columns,)))
        else:
            self.network = RowNetwork(
                columns, default_widths(columns) if self.hidden is None else self.hidden
            )
            self.width = self.network.width
            # Adam moves every weight alike, so a wide layer's output moves further in one update.
            self.learning_rate = min(0.01, 0.01 * (96 / self.width) ** 0.6)

    def initialise(self, target: Target, rows: Rows) -> None:
        bits = torch.tensor(True)
        for batch in rows.chunks(4096):
            check_row_support(target, batch, rows.dtype)
            values = self._read(batch).flatten(1).cpu()
            if not values.isfinite().all():
                raise InclusiveVIError(
                    f"The encoder reads {', '.join(map(repr, self.inputs))}, where a value is missing or "
                    "infinite. Drop or fill such rows."
                )
            bits = bits & ((values >= 0) & (values <= 1)).all(0) & ((values == 0) | (values == 1)).any(0)
        if isinstance(self.network, RowNetwork):
            mean, sd = column_moments(self._read(batch).flatten(1) for batch in rows.chunks(4096))
            self.network.standardise(mean, sd, bits)

    def _read(self, batch: Batch) -> Tensor:
        dtype = next(self.parameters()).dtype
        tensors = [batch[name].to(dtype) for name in self.inputs]
        if len(tensors) == 1 and tensors[0].ndim > 1:
            return tensors[0]
        return torch.cat([tensor.reshape(tensor.shape[0], -1) for tensor in tensors], 1)

    def features(self, batch: Batch | None) -> Tensor:
        if batch is None:
            raise InclusiveVIError(f"{type(self).__name__} needs rows: call it as family(batch).")
        return self.network(self._read(batch)).reshape(-1, self.width)

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """The mean and sd of each row's latents in their own supports, where they have a closed form."""
        return None
