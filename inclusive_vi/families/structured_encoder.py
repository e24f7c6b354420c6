"""An encoder for any latents, each given the row and the latents before it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from inclusive_vi.families.continuous_encoders import FULL_BY_DEFAULT, RowGaussian, RowShear, placed, shear_of
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.families.factors import Factor, Factored, discrete_factor
from inclusive_vi.modelling.networks import mlp, zero_linear
from inclusive_vi.modelling.row_prior import row_prior_moments
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.target import Target

_CONTEXT = 64


class Gaussian(nn.Module):
    """A continuous latent's factor, in units of its prior's spread. A small latent has a full covariance."""

    centre: Tensor
    spread: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.variables = self.size = self.code_width = size
        self.width = size * (2 + size * (1 < size <= FULL_BY_DEFAULT))
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def given(self, parameters: Tensor) -> RowGaussian:
        placement, lower = parameters[..., : 2 * self.size], parameters[..., 2 * self.size :]
        shear: RowShear | None = shear_of(lower, self.size) if lower.shape[-1] else None
        return RowGaussian(shear, placed(placement, self.centre, self.spread))

    def draw(self, parameters: Tensor, noise: Tensor) -> Tensor:
        return self.given(parameters).sample(noise)

    def log_prob(self, parameters: Tensor, values: Tensor) -> Tensor:
        return self.given(parameters).log_prob(values)

    def code(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.spread


class Link(nn.Module):
    """What earlier latents add to a factor's parameters: a linear part, and a network that also reads the row."""

    def __init__(self, features: int, codes: int, outputs: int) -> None:
        super().__init__()
        self.of_row, self.of_codes = nn.Linear(features, _CONTEXT), nn.Linear(codes, _CONTEXT, bias=False)
        self.layers = nn.Sequential(nn.SiLU(), *mlp(_CONTEXT, [_CONTEXT]))
        self.last = zero_linear(codes + _CONTEXT, outputs, bias=False)

    def forward(self, context: Tensor, codes: Tensor) -> Tensor:
        return self.last(torch.cat([codes, self.layers(context + self.of_codes(codes))], -1))


class Structured(Factored):
    """It can also be seen as a map from the noise of its continuous latents, or with that noise held."""

    def continuous_noise(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """What gives the continuous entries of these points, and the log determinant of that map."""
        values = points.split(self.sizes, -1)
        pulled = [
            factor.given(self.parameters(index, values)).pull(values[index])
            for index, factor in enumerate(self.factors)
            if isinstance(factor, Gaussian)
        ]
        return torch.cat([white for white, _ in pulled], -1), sum(part for _, part in pulled)  # type: ignore[return-value]

    def with_continuous_noise(self, points: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `continuous_noise`, with the discrete entries of `points`."""
        values, total = list(points.split(self.sizes, -1)), white.new_zeros(())
        for index, factor in enumerate(self.factors):
            if isinstance(factor, Gaussian):
                own, white = white[..., : factor.size], white[..., factor.size :]
                values[index], log_determinant = factor.given(self.parameters(index, values)).push(own)
                total = total + log_determinant
        return torch.cat(values, -1), total

    def holding_discrete(self, points: Tensor) -> Transported:
        return Transported([_HeldDiscrete(self, points)])

    def holding_noise(self, points: Tensor) -> Density:
        """It draws discrete values anew, and carries the continuous ones along at the same quantiles."""
        with torch.no_grad():
            return _HeldNoise(self, self.continuous_noise(points)[0])


class _HeldDiscrete:
    def __init__(self, q: Structured, points: Tensor) -> None:
        self.q, self.points = q, points

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.q.with_continuous_noise(self.points, source)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self.q.continuous_noise(image)


class _HeldNoise(Density):
    """Its log density is q's, which is right but for a term that all its draws share."""

    def __init__(self, q: Structured, white: Tensor) -> None:
        self.q, self.white = q, white

    def sample(self, noise: Tensor) -> Tensor:
        pieces, white = list(noise.split([factor.variables for factor in self.q.factors], -1)), self.white
        for index, factor in enumerate(self.q.factors):
            if isinstance(factor, Gaussian):
                pieces[index], white = (
                    white[..., : factor.size].expand_as(pieces[index]),
                    white[..., factor.size :],
                )
        return self.q.sample(torch.cat(pieces, -1))

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self.sample(noise)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        return self.q.log_prob(points)


class StructuredEncoder(Encoder):
    """q(a | row) q(b | row, a) q(c | row, a, b) ..., in the order that the latents are declared.

    A continuous latent is normal given those before it, with a full covariance up to 8 coordinates. A discrete one
    is independent bits or choices. So declare a class before the latents that depend on it, and the layers of a
    ladder from the top down.

    Args:
        network: From a batch of rows to features, (rows, any width); the last layers are added for you. By
            default an MLP on standardised columns.
        hidden: The widths of that MLP. By default two layers of 64 to 256, by the number of columns.
        inputs: The tensors of the data that it reads, side by side. By default the observed one and "x".
    """

    def setup(self, target: Target) -> None:
        super().setup(target)
        self.space = space = target.space
        self.reparameterised = not space.discrete
        self.gaussians = nn.ModuleList()
        self.factors: list[Factor] = []
        for name, entries in space.slices.items():
            if space.latents[name].support.is_discrete:
                self.factors.append(discrete_factor(self, space, name))
            else:
                self.factors.append(Gaussian(entries.stop - entries.start))
                self.gaussians.append(self.factors[-1])  # type: ignore[arg-type]
        self.noise_size = sum(factor.variables for factor in self.factors)
        self.head = zero_linear(self.width, sum(factor.width for factor in self.factors))
        self.links = nn.ModuleList(
            Link(self.width, sum(earlier.code_width for earlier in self.factors[:index]), factor.width)
            for index, factor in enumerate(self.factors)
            if index
        )

    def initialise(self, target: Target, rows: Rows) -> None:
        super().initialise(target, rows)
        centre, spread = row_prior_moments(target, rows)
        for factor, entries in zip(self.factors, self.space.slices.values(), strict=True):
            if isinstance(factor, Gaussian):
                factor.centre.copy_(centre[entries])
                factor.spread.copy_(spread[entries])

    @property
    def prior_centre(self) -> Tensor:
        """Of the continuous coordinates, as is `prior_spread`."""
        return torch.cat(
            [self.head.bias[:0].detach(), *(part.get_buffer("centre") for part in self.gaussians)]
        )

    @property
    def prior_spread(self) -> Tensor:
        return torch.cat(
            [self.head.bias[:0].detach(), *(part.get_buffer("spread") for part in self.gaussians)]
        )

    def forward(self, batch: Batch | None = None) -> Structured:
        features = self.features(batch)
        own = self.head(features).split([factor.width for factor in self.factors], -1)
        contexts = [link.of_row(features) for link in self.links]  # type: ignore[operator]

        def parameters(index: int, values: Sequence[Tensor]) -> Tensor:
            if not index:
                return own[0]
            codes = [factor.code(value) for factor, value in zip(self.factors[:index], values, strict=False)]
            return own[index] + self.links[index - 1](contexts[index - 1], torch.cat(codes, -1))

        return Structured(self.factors, parameters, self.space, batch or {})
