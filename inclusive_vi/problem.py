"""A batch of independent posteriors, which is all that the ladder and the checks know of a model.

A model of shared latents is a batch of one. Otherwise each unit (a row, a group of rows or a series) is one.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from inclusive_vi.families.density import Density, Transported
from inclusive_vi.kernels.trajectories import Evaluate
from inclusive_vi.modelling.latent import Space
from inclusive_vi.modelling.target import Target
from inclusive_vi.policy import Policy
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.local_gaussian import LocalGaussian
from inclusive_vi.transport.whitened_density import pulled_back


class Factor(NamedTuple):
    """A part of the density, to be run at a point, (units, size), with torch's validation on.

    `advice` makes any complaint a problem. Without it, one that is about the data alone is only noted.
    """

    evaluate: Callable[[Tensor], object]
    advice: str | None = None


class Problem:
    """Points are unconstrained, (..., units, size). Log densities are (..., units), and never NaN.

    Attributes:
        space: What users are shown of a point.
        other_modes: Places besides q's where mass may lie.
        exempt: By its name, why a check does not apply.
        settled: Whether the training of the model's own parameters, if it has any, had settled.
        proposes_q: Whether `propose` draws from `q`, whose density can then be had anywhere.
        noise_size: How many normal numbers a draw of q takes.
        prior: For units, independent normals with about the prior's centre and spread.
        advice: What to try where chains mix slowly.
        probes: How many draws the search for far mass takes at each width.
    """

    target: Target
    space: Space
    policy: Policy
    noise_size: int
    prior: LocalGaussian
    units = 1
    other_modes: Sequence[LocalGaussian] = ()
    exempt: Mapping[str, str] = {}
    settled, proposes_q = True, False
    probes = 16
    advice = "Try firmer priors, another parameterisation, or a flow family."

    def __call__(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def with_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def in_torch(self, points: Tensor) -> Tensor:
        """Not compiled, and with its graph. It may leave out the later rows of a long table."""
        raise NotImplementedError

    def behind(self, q: Transported, white: Tensor) -> Evaluate:
        """The density and its gradient in the space that q whitens, for points like `white`."""
        return lambda white: pulled_back(self.with_gradient, q.push, white)

    def select(self, units: Tensor) -> Self:
        """The posteriors with these numbers."""
        assert self.units == 1
        return self

    @property
    def q(self) -> Density:
        """The trained family."""
        raise NotImplementedError

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        """The approximation's draws, and their log importance weights."""
        raise NotImplementedError

    def moments(self) -> tuple[Tensor, Tensor] | None:
        """The means and sds of what `propose` draws, (units, entries), if they have a closed form."""
        return None

    def factors(self) -> list[Factor]:
        raise NotImplementedError

    def entry(self, unit: int, index: int) -> str:
        """The name of one of a unit's entries."""
        return self.space.names[index]

    def coordinate(self, unit: int, index: int) -> str:
        """The entry at that place in a point; or its latent, where the entries are not the coordinates."""
        space = self.space.coordinates
        name, piece = next(item for item in space.slices.items() if index < item[1].stop)
        entries = space.latents[name].entry_names(name)
        return entries[index - piece.start] if len(entries) == piece.stop - piece.start else name

    def everywhere(self, value: bool) -> Tensor:
        return torch.full((self.units,), value, device=self.target.device)
