"""What amortised families share: a network that reads each row."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.families.family import Family
from inclusive_vi.families.inputs import Pooling, RowNetwork, default_reader, reader_for
from inclusive_vi.modelling.networks import checked_widths, default_widths, require_module
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.modelling.row_support import check_row_support
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise

_SCALING_ROWS, _SCALING_NUMBERS = 2**14, 2**22  # of the sample that sets the scale of each column


class Encoder(Family):
    """A family of per-row latents. A subclass turns `features(batch)`, (rows, width), into q.

    Args:
        network: From a batch of rows to features, (rows, any width). By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """

    learning_rate = 0.003  # for a network of the user's
    patience = 150

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        inputs: Sequence[str] | None = None,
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
                "default family, or declare each latent with per_row=True. For per-row latents under shared ones, "
                "give it to the objective: MSC(encoder=...)."
            )
        observed, schema = target.model.observed, target.schema
        usual = [tensor for tensor in shapes if tensor in ("x", observed)]
        if schema.padded:  # a group's measurements mean little without their times and doses
            usual = [tensor for tensor in shapes if tensor not in (MASK, "y") or tensor == observed]
        names = list(self.chosen_inputs or (usual if observed in shapes else shapes))
        if not self.chosen_inputs:  # it must infer a latent where that is not observed
            names = [name for name in names if all(name != item.observed for item in target.latents.values())]
        for tensor in names:
            if tensor not in shapes:
                raise InclusiveVIError(
                    f"{name} cannot read '{tensor}': the data has none. {suggest(tensor, shapes)}"
                )
        self.reader = default_reader(names, schema)
        hidden = default_widths(self.reader.columns(schema)) if self.hidden is None else self.hidden
        if self.users_network:
            self.reader, self.width = reader_for(self.network, names, bool(self.chosen_inputs), schema)
        else:
            self.network = RowNetwork(self.reader.columns(schema), hidden)
            self.width = self.network.width
        self.inputs, self.pooling = list(self.reader.names), None
        if self.reader.by_place:
            own = [tensor for tensor in names if tensor not in (*schema.padded, MASK)]
            self.pooling = Pooling(self.width, own, schema, hidden)
            self.inputs, self.width = self.inputs + own, self.pooling.width
        if schema.padded and MASK not in self.inputs:
            self.inputs.append(MASK)
        if not self.users_network:
            # Adam moves every weight alike, so a wide layer's output moves further in one update.
            self.learning_rate = min(0.01, 0.01 * (96 / self.width) ** 0.6)

    def initialise(self, target: Target, rows: Rows) -> None:
        for batch in rows.chunks(4096):
            check_row_support(target, batch, rows.dtype)
            for name in self.inputs:
                if not batch[name].isfinite().all():
                    raise InclusiveVIError(
                        f"The encoder reads '{name}', where a value is missing or infinite. Drop or fill such rows."
                    )
                if self.reader.form == "tokens" and name in self.reader.names and (batch[name] % 1).any():
                    raise InclusiveVIError(
                        f"The network takes integers, but '{name}' holds fractions. Set the encoder's inputs to "
                        "the tokens alone, and for a table set data.standardise to false."
                    )
        numbers = sum(math.prod(shape) for shape in target.schema.shapes.values())
        count = max(16, min(_SCALING_ROWS, _SCALING_NUMBERS // max(numbers, 1)))
        sample = rows.take(Noise("scaling").permutation(rows.count)[:count].sort().values)
        if isinstance(self.network, RowNetwork):
            self.network.standardise(self.reader.real_rows(sample, rows.dtype))
        if self.pooling is not None:
            self.pooling.scaling.standardise(self.pooling.of_groups(sample, rows.dtype))

    def features(self, batch: Batch | None) -> Tensor:
        if batch is None:
            raise InclusiveVIError(f"{type(self).__name__} needs rows: call it as family(batch).")
        features = self.network(self.reader(batch, next(self.parameters()).dtype))
        # Under torch.export, len(features) would fix the number of rows.
        features = features.reshape(features.shape[0], -1)
        return features if self.pooling is None else self.pooling(features, batch)

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """The mean and sd of each row's latents in their own supports, where they have a closed form."""
        return None
