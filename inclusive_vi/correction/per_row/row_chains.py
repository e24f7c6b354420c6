"""HMC chains for several rows at once. Points are (chains, rows, size), and each row is a posterior of its own."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import Weights, resample
from inclusive_vi.kernels.trajectories import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.target import LogDensityFunction, reject_non_finite, value_and_gradient
from inclusive_vi.randomness import Noise

_TARGET_ACCEPTANCE, _QUARTER_TURN, _MOST_STEPS = 0.8, 1.6, 24
_SHRINKAGE = 2.0  # of a covariance to its diagonal, in draws for each coordinate


class RowGaussians(NamedTuple):
    """Means (rows, size) and lower factors (rows, size, size)."""

    mean: Tensor
    factor: Tensor

    def push(self, white: Tensor) -> Tensor:
        return self.mean + torch.einsum("rij,crj->cri", self.factor, white)

    def pull(self, points: Tensor) -> Tensor:
        away = (points - self.mean).movedim(0, -1)
        return torch.linalg.solve_triangular(self.factor, away, upper=False).movedim(-1, 0)

    def log_prob(self, points: Tensor) -> Tensor:
        return normal_log_prob(self.pull(points)).sum(-1) - self.factor.diagonal(0, 1, 2).log().sum(-1)


def fit_gaussians(points: Tensor) -> RowGaussians:
    count, _, size = points.shape
    mean = points.mean(0)
    covariance = torch.einsum("cri,crj->rij", points - mean, points - mean) / count
    diagonal = covariance.diagonal(0, 1, 2).clamp_min(torch.finfo(points.dtype).tiny ** 0.5).diag_embed()
    share = _SHRINKAGE * size / (count + _SHRINKAGE * size)
    return RowGaussians(mean, torch.linalg.cholesky_ex(covariance.lerp(diagonal, share)).L)


class RowChains:
    """They move in the space that `gaussians` whiten. A row's chains share one step size."""

    def __init__(self, points: Tensor, gaussians: RowGaussians, step_size: Tensor, noise: Noise) -> None:
        self.points, self.gaussians, self.step_size, self.noise = points, gaussians, step_size, noise

    def of_rows(self, rows: Tensor) -> "RowChains":
        gaussians = RowGaussians(*(part[rows] for part in self.gaussians))
        return RowChains(self.points[:, rows], gaussians, self.step_size[rows], self.noise)

    def run(
        self, log_density: LogDensityFunction, moves: int, gain: float = 0.0, most_steps: int = _MOST_STEPS
    ) -> tuple[Tensor, Tensor]:
        """The points passed, (moves, chains, rows, size), and which moves diverged. `gain` tunes the step."""

        def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = value_and_gradient(lambda at: log_density(self.gaussians.push(at)), white)
            return reject_non_finite(value), gradient

        white = self.gaussians.pull(self.points)
        phase, visited, diverged = Phase(white, *evaluate(white)), [], []
        shapes = move_noise_shapes(white.shape[:2], white.shape[2])
        for _ in range(moves):
            usual = float(self.step_size.quantile(0.25))
            steps = min(math.ceil(_QUARTER_TURN / (0.8 * usual)), most_steps)
            noise = {name: self.noise.normal(shape) for name, shape in shapes.items()}
            phase, move = hamiltonian_move(phase, evaluate, self.step_size, steps, noise)
            surplus = ((move.acceptance - _TARGET_ACCEPTANCE) * ~move.walled).mean(0)
            self.step_size = (self.step_size * (gain * surplus).exp()).clamp(1e-6, 1.0)
            self.points = self.gaussians.push(phase.position)
            visited.append(self.points)
            diverged.append(move.diverged)
        return torch.stack(visited), torch.stack(diverged)

    def anneal(
        self, start: LogDensityFunction, end: LogDensityFunction, temperatures: Tensor, *, adaptive: bool
    ) -> Tensor:
        """From draws of `start` towards `end`, with their log weights (Neal, 2001).

        An `adaptive` run tunes its step and resamples, which sheds chains in modes of little mass. Only the
        weights of the other kind estimate the evidence.
        """
        log_weights, last = self.points.new_zeros(self.points.shape[:2]), 0.0
        for temperature in temperatures.tolist():
            log_weights = log_weights + (temperature - last) * reject_non_finite(
                end(self.points) - start(self.points)
            )
            if adaptive:
                log_weights = self._resample(log_weights, 1.0 if temperature == 1 else 0.5)
            if temperature < 1:
                self.run(_between(start, end, temperature), 1, 2.0 * adaptive, most_steps=4)
            last = temperature
        return log_weights

    def _resample(self, log_weights: Tensor, below: float) -> Tensor:
        """Systematically, in the rows whose weights are worth less than that share of the chains."""
        chains, rows = log_weights.shape
        own = torch.arange(chains, device=log_weights.device)[:, None]
        effective = Weights(log_weights).effective_size
        uneven = (effective > 0) & (effective < below * chains)
        chosen = resample(log_weights, (own + self.noise.uniform((rows,))) / chains)
        self.points = self.points.gather(
            0, torch.where(uneven, chosen, own)[..., None].expand_as(self.points)
        )
        return log_weights.masked_fill(uneven, 0.0)


def _between(start: LogDensityFunction, end: LogDensityFunction, share: float) -> Callable[[Tensor], Tensor]:
    return lambda points: (1 - share) * start(points) + share * end(points)
