"""A trained encoder as a module of its own, for deployment and for `torch.export`."""

import copy

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.families.encoder import Encoder
from inclusive_vi.modelling.latent import SpaceHolder
from inclusive_vi.objectives.approximation import Approximation

_POINTS = 256


class PlainEncoder(SpaceHolder):
    """From preprocessed rows to the mean and sd of their latents under q, each (rows, entries).

    Where these have no closed form, they are taken over fixed quasi-random points, so it is deterministic.

    Attributes:
        inputs: The tensors of the data that it reads. If they are several, it takes a dict of them.
        names: The entries, as the summary calls them.
    """

    noise: Tensor

    def __init__(self, parts: Approximation) -> None:
        super().__init__()
        target = parts.target
        if not parts.objective.draws_from_family:
            warn("This encoder gives where DAIS's trajectories start. For where they end, use predict.")
        self.family, self.space = copy.deepcopy((parts.family, target.space))
        self.inputs = list(getattr(self.family, "inputs", target.schema.shapes))
        self.names = self.space.names
        sobol = torch.quasirandom.SobolEngine(self.family.noise_size, scramble=True, seed=0)
        uniform = sobol.draw(_POINTS, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
        self.register_buffer("noise", torch.special.ndtri(uniform), persistent=False)
        self.to(parts.device, parts.dtype).eval().requires_grad_(False)

    def forward(self, rows: Tensor | dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        batch = {self.inputs[0]: rows} if isinstance(rows, Tensor) else rows
        if any(name not in batch for name in self.inputs):
            raise InclusiveVIError(f"This encoder takes a dict with {', '.join(map(repr, self.inputs))}.")
        if isinstance(self.family, Encoder) and (known := self.family.moments(batch)) is not None:
            return known
        noise = self.noise[:, None].expand(-1, batch[self.inputs[0]].shape[0], -1)
        values = self.space.flatten(self.family(batch).sample(noise))
        return values.mean(0), values.std(0, correction=0)
