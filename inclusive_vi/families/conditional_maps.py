"""Maps that straighten a hierarchy: each group's mean and sd follow the latents above it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint, independent, real

from inclusive_vi.families.maps import Diagonal, Map
from inclusive_vi.modelling.latent import Space

_LONGEST_ROOT, _LONGEST_DRIVER, _MOST_DRIVERS, _MOST_BLOCKS = 8, 12, 24, 16
_SHARED_TERMS = (
    4  # the prior's log precision and its mean; the data's log precision, and a log factor of its mean
)


class Block(NamedTuple):
    """A latent's coordinates, those that all of them follow, and those of a latent with a scale for each."""

    own: slice
    drivers: tuple[int, ...]
    partner: slice | None

    @property
    def size(self) -> int:
        return self.own.stop - self.own.start

    @property
    def coefficients(self) -> int:
        return _SHARED_TERMS * (len(self.drivers) + 2) + 2 * (len(self.drivers) + 1) * self.size


def _is_real(support: Constraint) -> bool:
    """By type: a support that was stored or copied is another object."""
    return (
        _is_real(support.base_constraint)
        if isinstance(support, independent)
        else isinstance(support, type(real))
    )


def plan_blocks(space: Space) -> tuple[list[int], list[Block]]:
    """The roots, which follow nothing, and the other latents in the order in which they are drawn.

    Scalars and short constrained vectors are roots. Scales come before the rest, and short before long.
    """

    def size(name: str) -> int:
        return space.slices[name].stop - space.slices[name].start

    def coordinates(name: str) -> list[int]:
        return list(range(space.size)[space.slices[name]])

    bounded = sorted(
        (name for name, latent in space.latents.items() if not _is_real(latent.support)), key=size
    )
    ordered = bounded + sorted((name for name in space.latents if name not in bounded), key=size)
    top = [name for name in ordered if size(name) == 1 or (name in bounded and size(name) <= _LONGEST_ROOT)]
    roots = [index for name in top for index in coordinates(name)]
    drivers, blocks = list(roots), []
    for name in [name for name in ordered if name not in top][:_MOST_BLOCKS]:
        scales = [
            other
            for other in bounded
            if name not in bounded and other not in top and size(other) == size(name)
        ]
        if drivers or scales:
            blocks.append(
                Block(
                    space.slices[name],
                    tuple(drivers[:_MOST_DRIVERS]),
                    space.slices[scales[0]] if scales else None,
                )
            )
        if size(name) <= _LONGEST_DRIVER and name not in bounded:
            drivers += coordinates(name)
    return roots, blocks


class Conditional:
    """Moves a block from N(centre, spread^2) to a product of two Gaussians, one for the prior and one for the data:

        precision_i = exp(a) + exp(b_i)        mean_i = (exp(a) m + exp(b_i) y_i exp(d_i)) / precision_i

    a, m, b_i, y_i and d_i are affine in the drivers and the partner. That is the exact conditional of a normal
    hierarchy, whether it is written centred (d = 0) or not. With `coefficients` at zero nothing moves.
    """

    def __init__(self, block: Block, centre: Tensor, spread: Tensor, coefficients: Tensor) -> None:
        self.block, self.centre, self.spread, self.coefficients = block, centre, spread, coefficients
        self.drivers = torch.tensor(block.drivers, dtype=torch.long, device=centre.device)
        count, own_centre, own_spread = len(block.drivers), centre[block.own], spread[block.own]
        shared, own = coefficients.split([_SHARED_TERMS * (count + 2), 2 * (count + 1) * block.size])
        self.shared = shared.view(count + 2, _SHARED_TERMS)
        self.own = own.view(count + 1, 2, block.size)
        self.prior_sd = (2 * (own_spread.square().max() + own_centre.var(correction=0))).sqrt()
        share = (own_spread / self.prior_sd).square()
        self.prior_mean = own_centre.mean()
        self.data_mean = (own_centre - share * self.prior_mean) / (1 - share)
        self.data_precision = (1 - share).log() - 2 * own_spread.log()
        # A factor of a mean that lies many sds from zero must move slowly.
        self.damping = (1 + (own_centre / own_spread).square().mean() / 25).rsqrt()

    def features(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """The drivers and the partner, standardised. The block's own coordinates play no part."""
        centre, spread, partner = self.centre, self.spread, self.block.partner
        drivers = (points.index_select(-1, self.drivers) - centre[self.drivers]) / spread[self.drivers]
        return drivers, None if partner is None else (points[..., partner] - centre[partner]) / spread[
            partner
        ].mean()

    def predictors(self, drivers: Tensor, partner: Tensor | None) -> list[Tensor]:
        """The four shared terms, then each coordinate's own part of its log precision and of its mean."""
        terms = list((drivers @ self.shared[2:] + self.shared[0]).split(1, -1))
        if partner is not None:
            terms = [term + weight * partner for term, weight in zip(terms, self.shared[1], strict=True)]
        return [*terms, *(drivers @ self.own[1:, which] + self.own[0, which] for which in range(2))]

    def moments(self, predictors: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The block's means and log sds."""
        a, m, b, d, own_b, own_y = predictors
        a, b = a - 2 * self.prior_sd.log(), b + own_b + self.data_precision
        y = (self.data_mean + self.spread[self.block.own] * own_y) * (self.damping * (d - 0.5 * own_b)).exp()
        mean = y + (a - b).sigmoid() * (self.prior_mean + self.prior_sd * m - y)
        return mean, -0.5 * (b + torch.nn.functional.softplus(a - b, threshold=40.0))

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        own, (mean, log_sd) = self.block.own, self.moments(self.predictors(*self.features(source)))
        growth = log_sd - self.spread[own].log()
        return self._replaced(
            source, mean + growth.exp() * (source[..., own] - self.centre[own])
        ), growth.sum(-1)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        own, (mean, log_sd) = self.block.own, self.moments(self.predictors(*self.features(image)))
        growth = log_sd - self.spread[own].log()
        return self._replaced(
            image, self.centre[own] + (image[..., own] - mean) * (-growth).exp()
        ), growth.sum(-1)

    def _replaced(self, points: Tensor, values: Tensor) -> Tensor:
        return torch.cat(
            [points[..., : self.block.own.start], values, points[..., self.block.own.stop :]], -1
        )


class Skew(NamedTuple):
    """The transform of Yeo and Johnson (2000) on some coordinates: one tail grows as the other shrinks."""

    coordinates: Tensor
    lean: Tensor  # between -1 and 1; below zero the left tail is the long one, as for the log of a scale

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        values, sign, power = self._sides(source)
        logs = (sign * values).log1p()
        return source.index_add(-1, self.coordinates, sign * (power * logs).expm1() / power - values), (
            (power - 1) * logs
        ).sum(-1)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        values, sign, power = self._sides(image)
        logs = (sign * values * power).log1p() / power
        return image.index_add(-1, self.coordinates, sign * logs.expm1() - values), ((power - 1) * logs).sum(
            -1
        )

    def _sides(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = points.index_select(-1, self.coordinates)
        sign = 1 - 2 * (values < 0).to(values.dtype)
        return values, sign, 1 + sign * self.lean


class Stretch(NamedTuple):
    """Scales by exp(log_lengths) along orthonormal axes, (size, rank), and leaves other directions alone."""

    axes: Tensor
    log_lengths: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return source + (source @ self.axes * self.log_lengths.expm1()) @ self.axes.mT, self.log_lengths.sum()

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self._replace(log_lengths=-self.log_lengths).push(image)[0], self.log_lengths.sum()


def stretch_rank(size: int) -> int:
    """Every direction while that costs no more than a small model does."""
    return size if size <= 100 else 32 if size <= 500 else 16


class Straightening(NamedTuple):
    """All that takes standard normal noise to a hierarchy's posterior, in the order in which it is applied."""

    axes: Tensor
    log_lengths: Tensor
    shift: Tensor
    log_width: Tensor
    lean: Tensor
    centre: Tensor
    log_spread: Tensor
    coefficients: Tensor

    def maps(self, roots: list[int], blocks: list[Block]) -> list[Map]:
        skewed = torch.tensor(roots, dtype=torch.long, device=self.centre.device)
        pieces, spread = (
            self.coefficients.split([block.coefficients for block in blocks]) if blocks else (),
            self.log_spread.exp(),
        )
        return [
            Stretch(self.axes, self.log_lengths),
            Diagonal(self.shift, self.log_width),
            Skew(skewed, self.lean),
            Diagonal(self.centre, self.log_spread),
            *(
                Conditional(block, self.centre, spread, piece)
                for block, piece in zip(blocks, pieces, strict=True)
            ),
        ]
