"""Encoders of continuous per-row latents: a Gaussian and a conditional flow."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError, require_at_least, require_choice
from inclusive_vi.families.density import Transported
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.families.flow_layers import FlowDensity, FlowLayers
from inclusive_vi.families.maps import Diagonal, LowRank, Map
from inclusive_vi.modelling.networks import zero_linear
from inclusive_vi.modelling.row_prior import row_prior_moments
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.simulated import simulated_points
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import Noise, seeded

FULL_BY_DEFAULT, _FULL_LIMIT = 8, 128
_LOG_SCALE_RANGE = 12.0  # a row far from all others must still get a finite density
_CONTEXT, _MOST_PASSES = 32, 6
_HEAVY_TAIL = 8.0  # spreads from the centre, which light tails do not reach
_FEWEST_ROWS, _MOST_ROWS, _MOST_NUMBERS = 256, 4096, 2**22
# The share of the prior's variance that a component starts with, and the sd below which one is not amplified.
_EXPLAINED, _FAINT = 0.8, 0.3


class RowShear(NamedTuple):
    """(I + lower)^-1 x, with a strictly lower triangular matrix for each row: (..., size, size)."""

    lower: Tensor

    def inverse(self) -> Tensor:
        identity = torch.eye(self.lower.shape[-1], dtype=self.lower.dtype, device=self.lower.device)
        return torch.linalg.solve_triangular(self.lower, identity, upper=False, unitriangular=True)

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return torch.einsum("...ij,...j->...i", self.inverse(), source), source.new_zeros(())

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return image + torch.einsum("...ij,...j->...i", self.lower, image), image.new_zeros(())

    def spread(self) -> Tensor:
        return self.inverse().norm(dim=-1)


class RowLowRank(LowRank):
    """With a factor for each row: (rows, size, rank)."""

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return source + self._through(self.forward, source), self.log_determinant

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return image - self._through(self.backward, image), self.log_determinant

    def _through(self, core: Tensor, points: Tensor) -> Tensor:
        reduced = (points[..., None] * self.factor).sum(-2)
        return (self.factor * (core * reduced[..., None, :]).sum(-1)[..., None, :]).sum(-1)

    def spread(self) -> Tensor:
        return (1 + self.factor.square().sum(-1)).sqrt()


class Tails(NamedTuple):
    """Stretches the `heavy` coordinates by sinh, so that the network need only find their order of magnitude."""

    centre: Tensor
    spread: Tensor
    heavy: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        inner = ((source - self.centre) / self.spread).where(self.heavy, 0.0)
        return torch.where(
            self.heavy, self.centre + self.spread * inner.sinh(), source
        ), inner.cosh().log().sum(-1)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        inner = ((image - self.centre) / self.spread).where(self.heavy, 0.0).asinh()
        return torch.where(self.heavy, self.centre + self.spread * inner, image), inner.cosh().log().sum(-1)


class RowGaussian(Transported):
    def __init__(self, correlation: RowShear | RowLowRank | None, placement: Diagonal) -> None:
        maps: list[Map] = [placement] if correlation is None else [correlation, placement]
        super().__init__(maps)
        self.correlation, self.placement = correlation, placement

    def gaussian_marginals(self) -> tuple[Tensor, Tensor]:
        loc, log_scale = self.placement
        return loc, log_scale.exp() * (1.0 if self.correlation is None else self.correlation.spread())


def placed(outputs: Tensor, centre: Tensor, spread: Tensor) -> Diagonal:
    """A location and a scale from a network's outputs, in units of `spread`."""
    loc, free = outputs.chunk(2, -1)
    return Diagonal(
        centre + spread * loc, spread.log() + _LOG_SCALE_RANGE * torch.tanh(free / _LOG_SCALE_RANGE)
    )


def shear_of(outputs: Tensor, size: int) -> RowShear:
    # Adam jitters every entry alike, and there are many.
    return RowShear(outputs.unflatten(-1, (size, size)).tril(-1) * size**-0.5)


class ContinuousEncoder(Encoder):
    """Each row gets a location and a scale, in units of the prior's, which is where q starts."""

    prior_centre: Tensor
    prior_spread: Tensor

    def setup(self, target: Target) -> None:
        super().setup(target)
        if target.space.discrete:
            raise InclusiveVIError(
                f"{type(self).__name__} is for continuous latents. Use BernoulliEncoder or "
                "CategoricalEncoder where all are discrete, and StructuredEncoder where some are."
            )
        self.size = self.noise_size = target.space.size
        self.register_buffer("prior_centre", torch.zeros(self.size))
        self.register_buffer("prior_spread", torch.ones(self.size))
        self.head = zero_linear(self.width, 2 * self.size)

    def initialise(self, target: Target, rows: Rows) -> None:
        super().initialise(target, rows)
        centre, spread = row_prior_moments(target, rows)
        self.prior_centre.copy_(centre)
        self.prior_spread.copy_(spread)

    @torch.no_grad()
    def _start_at_components(self, rows: Rows) -> None:
        """Move a q that is still the prior onto the principal components of the rows' features.

        A decoder learns nothing from latents that do not depend on the rows, and takes epochs to break that tie.
        """
        if self.head.weight.any():
            return
        count = max(_FEWEST_ROWS, min(_MOST_ROWS, _MOST_NUMBERS // self.width))
        features = self.features(rows.take(Noise("components").permutation(rows.count)[:count].sort().values))
        mean, found = features.mean(0), min(self.size, *features.shape)
        with seeded("components"):
            _, lengths, axes = torch.svd_lowrank((features - mean).cpu(), min(found + 8, *features.shape))
        sd = lengths[:found] / len(features) ** 0.5
        gain = _EXPLAINED**0.5 / sd.clamp_min(_FAINT)
        self.head.weight[:found] = gain[:, None] * axes[:, :found].mT
        self.head.bias[:found] = -self.head.weight[:found] @ mean
        self.head.bias[self.size : self.size + found] = 0.5 * (1 - (gain * sd).square()).log()

    def placement(self, features: Tensor) -> Diagonal:
        return placed(self.head(features), self.prior_centre, self.prior_spread)


class GaussianEncoder(ContinuousEncoder):
    """A normal over each row's unconstrained latents, whose parameters a network reads from the row.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
        covariance: "full", "diagonal", or "low_rank" for a diagonal plus a matrix of `rank`. "auto" is full for
            up to 8 coordinates, and otherwise diagonal.
        rank: For "low_rank".
    """

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        inputs: Sequence[str] | None = None,
        covariance: Literal["auto", "diagonal", "low_rank", "full"] = "auto",
        rank: int = 8,
    ) -> None:
        super().__init__(network=network, hidden=hidden, inputs=inputs)
        require_choice("covariance", covariance, ("auto", "diagonal", "low_rank", "full"))
        require_at_least(1, rank=rank)
        self.covariance, self.rank = covariance, rank

    def setup(self, target: Target) -> None:
        super().setup(target)
        full = self.covariance == "full" or (self.covariance == "auto" and self.size <= FULL_BY_DEFAULT)
        if full and self.size > _FULL_LIMIT:
            raise InclusiveVIError(
                f"A full covariance for each row is limited to {_FULL_LIMIT} coordinates, and this model has "
                f"{self.size:,}. Use covariance='low_rank'."
            )
        self.lower = zero_linear(self.width, self.size**2) if full and self.size > 1 else None
        self.factor = None
        if self.covariance == "low_rank":
            last = zero_linear(_CONTEXT, self.size * min(self.rank, self.size))
            nn.init.normal_(last.bias, std=0.1)  # a factor of zero has no gradient
            self.factor = nn.Sequential(nn.Linear(self.width, _CONTEXT), nn.Tanh(), last)
        self.unconstrained = all(transform is None for transform in target.space.transforms.values())

    def forward(self, batch: Batch | None = None) -> RowGaussian:
        features = self.features(batch)
        correlation: RowShear | RowLowRank | None = None
        if self.lower is not None:
            correlation = shear_of(self.lower(features), self.size)
        elif self.factor is not None:
            correlation = RowLowRank(self.factor(features).unflatten(-1, (self.size, -1)))
        return RowGaussian(correlation, self.placement(features))

    def moments(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        return self(batch).gaussian_marginals() if self.unconstrained else None


class FlowEncoder(ContinuousEncoder):
    """A spline flow (Durkan et al., 2019) given the row, for posteriors that bend or have several modes.

    Args:
        network: From a batch of rows to features, (rows, any width); the last, linear layer is added for
            you. By default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
        layers: How many spline layers.
        bins: The pieces of each spline.
    """

    heavy: Tensor | None

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        inputs: Sequence[str] | None = None,
        layers: int = 2,
        bins: int = 8,
    ) -> None:
        super().__init__(network=network, hidden=hidden, inputs=inputs)
        require_at_least(1, layers=layers)
        require_at_least(2, bins=bins)
        self.depth, self.bins = layers, bins

    def setup(self, target: Target) -> None:
        # Fresh simulations cannot be overfitted, so the networks are as large as the time allows.
        fresh = target.schema.simulations == "fresh"
        if fresh and self.hidden is None:
            self.hidden = [128] * 3
        super().setup(target)
        context, passes, self.lower = _CONTEXT, 2, None
        if fresh:
            context, self.patience = 2 * _CONTEXT, 120
            # A draw takes a pass for each block, so many coordinates are correlated by a shear instead.
            if self.size <= _MOST_PASSES:
                passes = _MOST_PASSES
            elif self.size <= _FULL_LIMIT:
                self.lower = zero_linear(context, self.size**2)
        self.context = nn.Linear(self.width, context)
        hidden = (max(context, 2 * self.size),) * (2 if fresh else 1)
        self.flow = FlowLayers("spline", self.size, context, self.depth, hidden, passes, self.bins)
        self.register_buffer(
            "heavy", torch.zeros(self.size, dtype=torch.bool) if target.schema.simulations else None
        )

    def initialise(self, target: Target, rows: Rows) -> None:
        super().initialise(target, rows)
        if self.heavy is not None:
            points = simulated_points(target, rows.take(slice(0, _MOST_ROWS))).nan_to_num(0.0, 0.0, 0.0)
            far = (points - self.prior_centre).abs() > _HEAVY_TAIL * self.prior_spread
            self.heavy.copy_(far.to(points.dtype).mean(0) > 0.002)

    def forward(self, batch: Batch | None = None) -> FlowDensity:
        features = self.features(batch)
        context = self.context(features)
        shear = [] if self.lower is None else [shear_of(self.lower(context), self.size)]
        tails = [] if self.heavy is None else [Tails(self.prior_centre, self.prior_spread, self.heavy)]
        return FlowDensity([*self.flow.maps(context), *shear, self.placement(features), *tails])
