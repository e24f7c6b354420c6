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
from inclusive_vi.modelling.target import Target

_FULL_BY_DEFAULT, _FULL_LIMIT = 8, 128
_LOG_SCALE_RANGE = 12.0  # a row far from all others must still get a finite density
_CONTEXT = 32


class RowShear(NamedTuple):
    """(I + lower)^-1 x, with a strictly lower triangular matrix for each row: (rows, size, size)."""

    lower: Tensor

    def inverse(self) -> Tensor:
        identity = torch.eye(self.lower.shape[-1], dtype=self.lower.dtype, device=self.lower.device)
        return torch.linalg.solve_triangular(self.lower, identity, upper=False, unitriangular=True)

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return torch.einsum("rij,...rj->...ri", self.inverse(), source), source.new_zeros(())

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return image + torch.einsum("rij,...rj->...ri", self.lower, image), image.new_zeros(())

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


class RowGaussian(Transported):
    def __init__(self, correlation: RowShear | RowLowRank | None, placement: Diagonal) -> None:
        maps: list[Map] = [placement] if correlation is None else [correlation, placement]
        super().__init__(maps)
        self.correlation, self.placement = correlation, placement

    def gaussian_marginals(self) -> tuple[Tensor, Tensor]:
        loc, log_scale = self.placement
        return loc, log_scale.exp() * (1.0 if self.correlation is None else self.correlation.spread())


class ContinuousEncoder(Encoder):
    """Each row gets a location and a scale, in units of the prior's, which is where q starts."""

    prior_centre: Tensor
    prior_spread: Tensor

    def setup(self, target: Target) -> None:
        super().setup(target)
        if target.space.discrete:
            raise InclusiveVIError(
                f"{type(self).__name__} is for continuous latents. Use BernoulliEncoder or "
                "CategoricalEncoder where all are discrete, or sum the discrete ones out with logsumexp."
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

    def placement(self, features: Tensor) -> Diagonal:
        loc, free = self.head(features).chunk(2, -1)
        log_scale = _LOG_SCALE_RANGE * torch.tanh(free / _LOG_SCALE_RANGE)
        return Diagonal(self.prior_centre + self.prior_spread * loc, self.prior_spread.log() + log_scale)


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
        super().__init__(network, hidden, inputs)
        require_choice("covariance", covariance, ("auto", "diagonal", "low_rank", "full"))
        require_at_least(1, rank=rank)
        self.covariance, self.rank = covariance, rank

    def setup(self, target: Target) -> None:
        super().setup(target)
        full = self.covariance == "full" or (self.covariance == "auto" and self.size <= _FULL_BY_DEFAULT)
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
        # Adam jitters every entry alike, and there are many.
        if self.lower is not None:
            correlation = RowShear(
                self.lower(features).view(-1, self.size, self.size).tril(-1) * self.size**-0.5
            )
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

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        hidden: Sequence[int] | None = None,
        inputs: Sequence[str] | None = None,
        layers: int = 2,
        bins: int = 8,
    ) -> None:
        super().__init__(network, hidden, inputs)
        require_at_least(1, layers=layers)
        require_at_least(2, bins=bins)
        self.depth, self.bins = layers, bins

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.context = nn.Linear(self.width, _CONTEXT)
        hidden = (max(32, 2 * self.size),)
        self.flow = FlowLayers("spline", self.size, _CONTEXT, self.depth, hidden, 2, self.bins)

    def forward(self, batch: Batch | None = None) -> FlowDensity:
        features = self.features(batch)
        return FlowDensity([*self.flow.maps(self.context(features)), self.placement(features)])
