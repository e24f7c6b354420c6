"""A network of the latents that stands for a table's log likelihood."""

import torch
from torch import Tensor, nn

from inclusive_vi.families.family import Family
from inclusive_vi.modelling.networks import zero_linear
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import LogDensityFunction, Target
from inclusive_vi.objectives.annealed.anchor import Anchor
from inclusive_vi.randomness import Noise

_WIDTH, _SCALING_DRAWS = 100, 256


class NeuralSurrogate(nn.Module):
    """The network learns what a quadratic expansion around the base's centre leaves out. It holds no rows.

    Attributes:
        refitted: 1 if the expansion is taken again now and then, for want of an anchor.
    """

    centre: Tensor
    scale: Tensor
    refitted: Tensor

    def __init__(self, target: Target) -> None:
        super().__init__()
        size = target.space.size
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        self.register_buffer("refitted", torch.zeros(()))
        self.expansion = Anchor(target, True, curved=True, brief=True)
        hidden = nn.Linear(size, _WIDTH), nn.ELU(), nn.Linear(_WIDTH, _WIDTH), nn.ELU()
        self.network = nn.Sequential(*hidden, zero_linear(_WIDTH, 1, bias=False))

    def density(self, target: Target) -> LogDensityFunction:
        return self.expansion.corrected_surrogate(self._bare(target))

    def _bare(self, target: Target) -> LogDensityFunction:
        def density(points: Tensor) -> Tensor:
            # Adam moves all of a layer's weights at once, and with them the output by the layer's width.
            learned = self.network((points - self.centre) / self.scale)[..., 0] / _WIDTH
            return target.log_prior(points) + learned

        return density

    @torch.no_grad()
    def standardise(self, family: Family, noise: Noise) -> None:
        points = family().sample(noise.normal((_SCALING_DRAWS, family.noise_size)))
        self.centre.copy_(points.mean(0))
        self.scale.copy_(points.std(0))

    def expand(self, target: Target, family: Family, rows: Rows, noise: Noise) -> None:
        self.expansion.drop(target, family, rows, 1)
        self.expansion.match_curvature(target, family, rows, self._bare(target), noise)
