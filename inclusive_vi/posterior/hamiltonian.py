"""Correction by HMC in the space that q whitens, for when q's own proposals are not good enough."""

import math

import torch
from torch import Tensor

from inclusive_vi.families.density import Transported
from inclusive_vi.kernels.hmc import Move, Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.models.target import FullDensity
from inclusive_vi.posterior.chains import Chains
from inclusive_vi.randomness import Noise

_TARGET_ACCEPTANCE = 0.87
_QUARTER_TURN = 1.6  # the time in which a unit normal forgets where it was
_MOST_STEPS = 64


class HamiltonianSampler:
    """Many chains in one batch. `calls` counts the gradient evaluations, which is what a run costs."""

    def __init__(
        self, density: FullDensity, q: Transported, start: Tensor, noise: Noise, capacity: int
    ) -> None:
        self.density, self.q, self.noise, self.capacity = density, q, noise, capacity
        self.step_size, self.duration = min(0.5, start.shape[-1] ** -0.25), _QUARTER_TURN
        self.calls = 0
        white = q.pull(start)[0]
        self.phase = Phase(white, *self._evaluate(white))
        self.discard()

    def discard(self) -> None:
        self._kept: list[tuple[Tensor, Tensor]] = []
        self.moves, self._thinning, self._diverged = 0, 1, 0.0

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor]:
        self.calls += 1
        with torch.enable_grad():
            white = white.detach().requires_grad_()
            points, log_determinant = self.q.push(white)
            log_density, gradient = self.density.with_gradient(points.detach())
            (white_gradient,) = torch.autograd.grad((points * gradient).sum() + log_determinant.sum(), white)
        return log_density + log_determinant.detach(), white_gradient

    @property
    def steps(self) -> float:
        return min(self.duration / (0.8 * self.step_size), _MOST_STEPS)

    def _move(self, most_steps: float = _MOST_STEPS) -> Move:
        chains, size = self.phase.position.shape
        steps = math.ceil(min(self.steps, most_steps) * (0.5 + float(self.noise.uniform(()))))
        noise = {name: self.noise.normal(shape) for name, shape in move_noise_shapes((chains,), size).items()}
        step_size = self.phase.position.new_tensor(self.step_size)
        self.phase, move = hamiltonian_move(self.phase, self._evaluate, step_size, steps, noise)
        return move

    def warm_up(self, most_calls: int) -> None:
        """Fit the step size to the narrowest direction, and the duration to the widest."""
        for moves, gain, most_steps in ((12, 1.5, 4), (15, 0.8, _MOST_STEPS), (15, 0.4, _MOST_STEPS)):
            visited = []
            for _ in range(moves):
                surplus = float(self._move(most_steps).acceptance.mean()) - _TARGET_ACCEPTANCE
                self.step_size *= math.exp(gain * surplus * (2 if surplus > 0 else 1))
                visited.append(self.phase.position)
                if self.calls > most_calls:
                    return
            self.duration = _QUARTER_TURN * max(1.0, _widest_spread(torch.stack(visited[moves // 2 :])))

    def run(self, moves: int, most_calls: float = math.inf) -> Chains:
        """Add to the draws so far. Once they would exceed the capacity, every other one is dropped."""
        for _ in range(moves):
            move = self._move()
            self.moves += 1
            self._diverged += float(move.diverged.sum())
            if self.moves % self._thinning == 0:
                self._kept.append((self.q.push(self.phase.position)[0], move.acceptance))
            if len(self._kept) * len(move.diverged) > self.capacity and len(self._kept) % 2 == 0:
                self._kept, self._thinning = self._kept[1::2], 2 * self._thinning
            if self.calls > most_calls and len(self._kept) >= 4:
                break
        points, acceptance = map(torch.stack, zip(*self._kept, strict=True))
        divergences = self._diverged / (self.moves * points.shape[1])
        return Chains("hmc", points, acceptance, None, divergences, self.step_size, self.duration)


def _widest_spread(white: Tensor) -> float:
    """The sd along the widest direction. It is found on half of the chains and measured on the others,
    because among thousands of directions some always look wide by chance."""
    centred = white - white.mean((0, 1))
    searched, measured = centred[:, ::2].flatten(0, 1), centred[:, 1::2].flatten(0, 1)
    direction = searched.square().mean(0)
    for _ in range(20):
        direction = torch.nn.functional.normalize(searched.mT @ (searched @ direction), dim=0)
    return float((measured @ direction).std().nan_to_num(1.0))
