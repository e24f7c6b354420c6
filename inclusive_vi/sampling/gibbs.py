"""Chains for shared discrete latents: Gibbs updates, which need no gradient, between the moves of HMC."""

import math

import torch

from inclusive_vi.kernels.trajectories import Move, Phase
from inclusive_vi.randomness import choose
from inclusive_vi.sampling.hmc import HamiltonianSampler

_MOST_UPDATES, _MOST_CLASSES = 32, 256  # in one move, and in one update


class GibbsSampler(HamiltonianSampler):
    """A variable is drawn given all others or, if it has very many values, from its own and a random few."""

    def move(self, most_steps: float = math.inf, gain: float = 0.0, retry: bool = False) -> Move:
        points, noise = self.points, self.noise
        variables = [
            (name, at) for name, choices in self.space.choices.items() for at in range(choices.variables)
        ]
        for number in noise.permutation(len(variables))[:_MOST_UPDATES].tolist():
            name, variable = variables[number]
            choices, entries = self.space.choices[name], self.space.slices[name]
            index = choices.class_of(points[..., entries])
            others = 1 + noise.permutation(choices.classes - 1)[: _MOST_CLASSES - 1].to(index.device)
            shifts = torch.cat([others.new_zeros(1), others])
            candidates, index = (part.expand(len(shifts), *part.shape).clone() for part in (points, index))
            index[..., variable] = (index[..., variable] + shifts[:, None, None]) % choices.classes
            candidates[..., entries] = choices.entries(index, points.dtype)
            chosen = choose(self.problem(candidates), noise.normal(points.shape[:-1]))
            points = candidates.take_along_dim(chosen[None, ..., None], 0)[0]
            self.calls += len(shifts)
        white = self.q.pull(points)[0]
        self.phase = Phase(white, *self._evaluate(white))
        return super().move(most_steps, gain, retry)
