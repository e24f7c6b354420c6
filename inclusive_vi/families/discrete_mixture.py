"""A family for shared latents of which some, or all, are discrete."""

import math

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.factors import discrete_factor
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.enumeration import (
    combination_of,
    combinations,
    count_combinations,
    with_continuous,
)
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.randomness import to_uniform

_MOST_COMBINATIONS, _MOST_NUMBERS, _MOST_ENUMERATED_SIZE = 2**15, 2**21, 64


class DiscreteMixture(Family):
    """q(discrete) q(continuous | discrete), where the second is normal.

    Where the discrete latents have up to some thousands of combinations of values, each has its own probability and
    its own normal, which start at the Laplace approximation. Otherwise all variables are independent, and Gibbs
    sampling corrects that.

    >>> latents = {"used": ivi.Latent((10,), constraints.boolean), "beta": ivi.Latent((10,))}
    >>> ivi.fit(log_density, latents=latents).summary()
    """

    reparameterised = False
    learning_rate = 0.01
    table: Tensor
    centres: Tensor
    roots: Tensor
    log_chances: Tensor

    def setup(self, target: Target) -> None:
        self.space = space = target.space
        if not (target.structure.all_shared and space.discrete):
            raise InclusiveVIError(
                "DiscreteMixture is for models whose latents are all shared, and some discrete. Beside per-row "
                "latents, sum discrete shared ones out with logsumexp. Use the default family."
            )
        names = [name for name, latent in space.latents.items() if latent.support.is_discrete]
        self.factors = {name: discrete_factor(self, space, name) for name in names}
        count, size = count_combinations(space), space.continuous_size
        fits = count <= _MOST_COMBINATIONS and count * max(size**2, space.size) <= _MOST_NUMBERS
        self.enumerated = fits and size <= _MOST_ENUMERATED_SIZE
        count = int(count) if self.enumerated else 1
        self.noise_size = size + (
            1 if self.enumerated else sum(item.variables for item in self.factors.values())
        )
        self.register_buffer("centres", torch.zeros(count, size))
        self.shift, self.log_scale = (nn.Parameter(torch.zeros(size)) for _ in range(2))
        if self.enumerated:
            self.register_buffer("table", combinations(space, self.centres), persistent=False)
            self.register_buffer("log_chances", torch.zeros(count))
            self.register_buffer(
                "roots", torch.eye(size).repeat(count, 1, 1)
            )  # Cholesky factors of precisions
            self.log_power = nn.Parameter(torch.zeros(()))
        else:
            self.register_buffer("roots", torch.ones(1, size))
            self.logits = nn.Parameter(torch.zeros(sum(item.width for item in self.factors.values())))

    def forward(self, batch: Batch | None = None) -> Density:
        return _Enumerated(self) if self.enumerated else _Independent(self)


class _Mixture(Density):
    def __init__(self, family: DiscreteMixture) -> None:
        self.family, self.space, self.size = family, family.space, family.space.continuous_size

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (points := self.sample(noise)), self.log_prob(points)

    def continuous(self, points: Tensor) -> Tensor:
        latents = self.space.latents
        parts = [
            points[..., at] for name, at in self.space.slices.items() if not latents[name].support.is_discrete
        ]
        return torch.cat([points[..., :0], *parts], -1)

    def standard(self, noise: Tensor) -> Tensor:
        return self.family.shift + self.family.log_scale.exp() * noise[..., : self.size]

    def standard_log_prob(self, values: Tensor) -> Tensor:
        shift, log_scale = self.family.shift, self.family.log_scale
        return (normal_log_prob((values - shift) * (-log_scale).exp()) - log_scale).sum(-1)


class _Enumerated(_Mixture):
    def __init__(self, family: DiscreteMixture) -> None:
        super().__init__(family)
        possible = family.log_chances.isfinite()
        logits = family.log_chances.where(possible, 0.0) * family.log_power.exp()
        self.log_chances = logits.masked_fill(~possible, -math.inf).log_softmax(0)

    def sample(self, noise: Tensor) -> Tensor:
        family, totals = self.family, self.log_chances.detach().exp().cumsum(0)
        index = torch.searchsorted(totals, to_uniform(noise[..., -1]) * totals[-1]).clamp_max(len(totals) - 1)
        offsets = torch.linalg.solve_triangular(
            family.roots[index].mT, self.standard(noise)[..., None], upper=True
        )
        return with_continuous(self.space, family.table[index], family.centres[index] + offsets[..., 0])

    def log_prob(self, points: Tensor) -> Tensor:
        index = combination_of(self.space, points)
        roots, offsets = self.family.roots[index], self.continuous(points) - self.family.centres[index]
        given = self.standard_log_prob((offsets[..., None] * roots).sum(-2))
        return self.log_chances[index] + given + roots.diagonal(0, -2, -1).log().sum(-1)


class _Independent(_Mixture):
    def __init__(self, family: DiscreteMixture) -> None:
        super().__init__(family)
        logits = family.logits.split([factor.width for factor in family.factors.values()])
        self.factors = list(zip(family.factors.items(), logits, strict=True))

    def sample(self, noise: Tensor) -> Tensor:
        points, done = noise.new_zeros((*noise.shape[:-1], self.space.size)), self.size
        for (name, factor), logits in self.factors:
            points[..., self.space.slices[name]] = factor.draw(
                logits, noise[..., done : done + factor.variables]
            )
            done += factor.variables
        values = self.family.centres[0] + self.standard(noise) / self.family.roots[0]
        return with_continuous(self.space, points, values)

    def log_prob(self, points: Tensor) -> Tensor:
        centre, root = self.family.centres[0], self.family.roots[0]
        total = self.standard_log_prob((self.continuous(points) - centre) * root) + root.log().sum()
        for (name, factor), logits in self.factors:
            total = total + factor.log_prob(logits, points[..., self.space.slices[name]])
        return total
