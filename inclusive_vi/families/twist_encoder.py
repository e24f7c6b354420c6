"""A network that reads a whole sequence and gives each step's potential."""

import inspect
import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.twist import Twist
from inclusive_vi.families.twisted import TwistedFamily, TwistedPaths
from inclusive_vi.modelling.networks import checked_widths, require_module, zero_linear
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.series_checks import observed_moments, require_finite
from inclusive_vi.modelling.series.spans import where_live
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise

_TRIAL_SERIES, _FEW_ENTRIES, _LARGEST_DENSE = 512, 8, 4
_FIRST_LOG_PRECISION, _WIDEST_LOG_PRECISION = -1.5, 10.0  # in units of a typical step of the state


class Lookahead(nn.Module):
    """Dilated convolutions over later steps: the first layer reads three, and each further one doubles that."""

    def __init__(self, columns: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.offsets = [(0, 1, 2), *((0, 3 * 2**layer) for layer in range(len(hidden) - 1))][: len(hidden)]
        self.layers = nn.ModuleList(
            nn.Linear(len(offsets) * before, after)
            for offsets, (before, after) in zip(self.offsets, pairwise([columns, *hidden]), strict=True)
        )

    def forward(self, columns: Tensor, mask: Tensor) -> Tensor:
        steps = columns.shape[1]
        for offsets, layer in zip(self.offsets, self.layers, strict=True):
            padded = pad(columns, (0, 0, 0, offsets[-1]))
            columns = (
                silu(layer(torch.cat([padded[:, at : at + steps] for at in offsets], -1))) * mask[..., None]
            )
        return columns


class TwistEncoder(TwistedFamily):
    """The model's own transitions, each tilted by a potential that a network makes from the whole sequence.

    Step t's potential stands for the observations from t on. It is Gaussian in a continuous state, and has a
    weight for each class of a discrete one. So one encoder serves any number of sequences, of any length.

    Args:
        network: From (series, steps, columns) to (series, steps, width). The columns are the entries of "y" and
            then of "inputs", with 0 for what is missing or beyond the end. If its `forward` takes `mask` or
            `length`, it is told which steps are real, (series, steps), or how many. A bare `nn.GRU`, `nn.LSTM`,
            `nn.Conv1d` or `nn.TransformerEncoder` serves too, and a recurrent one reads backwards in time.
        hidden: The widths of the default network, convolutions that read 3, 6, 12... steps ahead. By default two.
    """

    amortised = True
    learning_rate = 0.003  # for a network of the user's
    patience = 150
    centre: Tensor
    scale: Tensor
    state_centre: Tensor
    state_scale: Tensor
    step_scale: Tensor
    knows_gaps: Tensor

    def __init__(self, *, network: nn.Module | None = None, hidden: Sequence[int] | None = None) -> None:
        super().__init__()
        require_module("network", network)
        if network is not None and hidden is not None:
            raise InclusiveVIError("hidden shapes the default network. Give network or hidden, not both.")
        self.hidden = None if hidden is None else checked_widths("hidden", hidden)
        self.users_network = network is not None
        self.network = nn.Identity() if network is None else network

    def setup(self, target: Target) -> None:
        super().setup(target)
        shapes, form, size = target.schema.shapes, self.model.form, self.model.algebra.size
        entries = math.prod(shapes["y"][1:])
        columns = entries + (math.prod(shapes["inputs"][1:]) if "inputs" in shapes else 0)
        own = columns + (entries if entries <= _FEW_ENTRIES else 1)
        if self.users_network:
            width = self._tried_width(columns)
        else:
            hidden = [min(128, max(32, 4 * (columns + size)))] * 2 if self.hidden is None else self.hidden
            self.network, width = Lookahead(own, hidden), [own, *hidden][-1]
            self.learning_rate = min(0.02, 0.02 * (32 / width) ** 0.5)
        self.reparameterised = not (form.classes or form.regimes)
        self.dense = 1 < size <= _LARGEST_DENSE
        self.sizes = (
            [0, 0, 0, size * form.classes]
            if form.classes
            else [size, size, size**2 * self.dense, form.regimes]
        )
        # A step's own columns pass beside the network, so that a linear posterior stays right on new ranges.
        self.head = zero_linear(own + width, sum(self.sizes))
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))
        for name, fill in (("state_centre", 0.0), ("state_scale", 1.0), ("step_scale", 1.0)):
            self.register_buffer(name, torch.full((size,), fill))
        self.register_buffer("knows_gaps", torch.tensor(False))

    def initialise(self, target: Target, rows: Rows) -> None:
        """The units of the columns, and those of the states, which the model's own paths show."""
        row = Noise("trial").permutation(rows.count)[:_TRIAL_SERIES].sort().values
        dynamics = self.model.dynamics(rows.take(row) | {"row": row.to(rows.device)})
        columns, known, mask = self._columns(dynamics)
        self.centre[:], self.scale[:] = observed_moments(columns, known)
        self.knows_gaps.copy_((mask & ~known.all(-1)).any())
        noise = Noise("trial", dtype=rows.dtype, device=rows.device)
        q = self._twisted(dynamics).untwisted()
        paths = dynamics.to_paths(q.sample(noise.normal((2, dynamics.series, self.noise_size))))
        require_finite(dynamics, paths, [self.model.series_names[index] for index in row.tolist()])
        if not dynamics.form.classes:
            free = dynamics.unconstrained(paths).reshape(2, dynamics.steps, dynamics.series, -1)
            real = mask.mT[..., None].expand_as(free)
            self.state_centre[:], self.state_scale[:] = observed_moments(free, real)
            self.step_scale[:] = observed_moments(free.diff(dim=1), real[:, 1:])[1]

    def forward(self, batch: Batch | None = None) -> TwistedPaths:
        return self._twisted(self._dynamics(batch))

    def _twisted(self, dynamics: Dynamics) -> TwistedPaths:
        columns, known, mask = self._columns(dynamics)
        seen = known[..., : dynamics.y[0, 0].numel()].to(columns.dtype)
        seen = seen if seen.shape[-1] <= _FEW_ENTRIES else seen.mean(-1, keepdim=True)
        own = torch.cat([(columns - self.centre) / self.scale * known, seen], -1)
        read = self._read(columns, mask) if self.users_network else self.network(own, mask)
        outputs = self.head(torch.cat([own, read], -1)).to(own.dtype).transpose(0, 1)
        # A network that never met a missing step would take one for an observation.
        known_step = (self.knows_gaps | seen.bool().any(-1)).mT[..., None]
        centre, log_precision, lower, logits = outputs.split(self.sizes, -1)
        shape, logits = (dynamics.steps, dynamics.series, *dynamics.algebra.shape), logits * known_step
        if dynamics.form.classes:
            zeros = own.new_zeros(shape)
            return TwistedPaths(
                dynamics, Twist(zeros, zeros, zeros, logits.reshape(*shape, -1)), compiles=False
            )
        bounded = ((log_precision + _FIRST_LOG_PRECISION) / _WIDEST_LOG_PRECISION).tanh()
        root = (0.5 * _WIDEST_LOG_PRECISION * bounded).exp() * known_step
        if self.dense:
            lower = lower.unflatten(-1, (root.shape[-1], -1)).tril(-1) + torch.ones_like(root).diag_embed()
            root = lower * root[..., None, :] / self.step_scale[:, None]
        precision = root @ root.mT if self.dense else (root / self.step_scale).square().reshape(shape)
        centre = (self.state_centre + self.state_scale * centre).reshape(shape)
        twist = Twist(centre, torch.zeros_like(centre), precision, logits if dynamics.form.regimes else None)
        return TwistedPaths(dynamics, twist, compiles=False)

    def _columns(self, dynamics: Dynamics) -> tuple[Tensor, Tensor, Tensor]:
        """(series, steps, columns), with 0 for what is not known; which are known; and which steps are real."""
        y, seen, inputs, live = dynamics.observed
        shape = (dynamics.steps, dynamics.series, -1)
        mask = where_live(live, torch.ones(shape[:2], dtype=torch.bool, device=y.device), False)
        columns, known = y.reshape(shape), seen.reshape(shape)
        if inputs is not None:
            inputs = inputs.reshape(shape).to(y.dtype)
            columns = torch.cat([columns, inputs], -1)
            known = torch.cat([known, mask[..., None].expand_as(inputs)], -1)
        return columns.where(known, 0.0).transpose(0, 1), known.transpose(0, 1), mask.mT

    def _read(self, columns: Tensor, mask: Tensor) -> Tensor:
        """By the user's network, in the form that its kind expects."""
        network, length = self.network, mask.sum(1)
        if isinstance(network, nn.RNNBase):
            steps = torch.arange(mask.shape[1], device=mask.device)
            reverse = torch.where(mask, length[:, None] - 1 - steps, steps)[..., None]
            axis = 0 if network.batch_first else 1
            output = network(columns.take_along_dim(reverse, 1).transpose(0, axis))[0]
            return output.transpose(0, axis).take_along_dim(reverse, 1)
        if isinstance(network, nn.Conv1d):
            return network(columns.mT).mT
        if isinstance(network, nn.TransformerEncoder | nn.TransformerEncoderLayer):
            layer = network.layers[0] if isinstance(network, nn.TransformerEncoder) else network
            axis = 0 if layer.self_attn.batch_first else 1  # type: ignore[union-attr]
            return network(columns.transpose(0, axis), src_key_padding_mask=~mask).transpose(0, axis)
        taken = inspect.signature(network.forward).parameters
        output = network(
            columns, **{name: value for name, value in (("mask", mask), ("length", length)) if name in taken}
        )
        return output[0] if isinstance(output, tuple) else output

    @torch.no_grad()
    def _tried_width(self, columns: int) -> int:
        like, wanted = next(self.network.eval().parameters(), torch.zeros(())), f"(series, steps, {columns})"
        try:
            output = self._read(like.new_zeros((3, 7, columns)), like.new_ones((3, 7), dtype=torch.bool))
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            raise InclusiveVIError(
                f"The network must take a tensor of shape {wanted}, but failed on one: {str(error).splitlines()[0]}"
            ) from error
        if not isinstance(output, Tensor) or output.ndim != 3 or output.shape[:2] != (3, 7):
            raise InclusiveVIError(
                f"The network must turn {wanted} into (series, steps, width), with the same steps. A convolution "
                "needs padding='same'."
            )
        return output.shape[2]
