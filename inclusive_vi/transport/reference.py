"""A simple distribution with a known normaliser, from which annealing starts and the evidence is measured."""

import torch
from torch import Tensor

from inclusive_vi.families.density import Density
from inclusive_vi.modelling.latent import Space
from inclusive_vi.randomness import choose
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match


class Reference(Density):
    """For each unit, a Gaussian over the continuous coordinates, and an independent choice for each discrete one.

    Args:
        gaussian: Over the continuous coordinates alone.
        log_chances: For each discrete latent, (units, variables, classes). By default its values are equally likely.
    """

    def __init__(
        self, space: Space, gaussian: LocalGaussian, log_chances: dict[str, Tensor] | None = None
    ) -> None:
        self.space, self.gaussian = space, gaussian.density()
        self.continuous = space.continuous_mask(gaussian.centre.device)
        self.log_chances = log_chances or {
            name: gaussian.centre.new_zeros((len(gaussian.centre), *choices[:2])).log_softmax(-1)
            for name, choices in space.choices.items()
        }

    def draw(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        if not self.space.discrete:
            return self.gaussian.draw(noise)
        points = torch.zeros_like(noise)
        points[..., self.continuous] = self.gaussian.sample(noise[..., self.continuous])
        for name, choices in self.space.choices.items():
            entries = self.space.slices[name]
            log_chances = self.log_chances[name].expand(*noise.shape[:-2], -1, -1, -1)
            index = choose(log_chances.movedim(-1, 0), noise[..., entries][..., : choices.variables])
            points[..., entries] = choices.entries(index, points.dtype)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        if not self.space.discrete:
            return self.gaussian.log_prob(points)
        total = self.gaussian.log_prob(points[..., self.continuous])
        for name, choices in self.space.choices.items():
            entries, log_chances = points[..., self.space.slices[name]], self.log_chances[name]
            if choices.lowest is not None:  # a term that is zero, and whose gradient leads discrete moves
                slope = (log_chances[..., -1] - log_chances[..., 0]) / max(1, choices.classes - 1)
                total = total + (slope * (entries - entries.detach())).sum(-1)
                entries = choices.one_hot(choices.class_of(entries))
            total = total + (entries * log_chances.flatten(-2)).sum(-1)
        return total


def fit_reference(space: Space, draws: Tensor) -> Reference:
    """By the moments of (draws, units, size). A value that no draw has keeps a small chance."""
    log_chances = {}
    for name, choices in space.choices.items():
        counts = choices.one_hot(choices.class_of(draws[..., space.slices[name]])).sum(0).to(draws.dtype)
        log_chances[name] = (counts.unflatten(-1, choices[:2]) + 1).log().log_softmax(-1)
    return Reference(space, moment_match(draws[..., space.continuous_mask(draws.device)]), log_chances)
