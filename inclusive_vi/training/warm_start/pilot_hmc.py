"""A short run of HMC, for a posterior too large for a dense whitening and too correlated for a diagonal one.

There the mode and the diagonal ELBO can both stop many sds from the mass, and training moves q's mean by only
a fraction of the starting sd in an update.
"""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.local_gaussian import LocalGaussian
from inclusive_vi.kernels.hmc import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.cost import count_cost
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise

_POOR_SPREAD = 3.0  # an sd of the log weights at which independent proposals are hopeless
_CHAINS, _MOVES, _STEPS, _TARGET_ACCEPTANCE = 8, 16, 24, 0.8
_NOMINAL_SECONDS, _FEWEST_ROUNDS, _MOST_ROUNDS = 30.0, 3, 16
_SETTLED_SDS = 1.5  # the largest shift of any coordinate's mean from one round to the next


def pilot_run(density: FullDensity, gaussian: LocalGaussian, noise: Noise) -> LocalGaussian:
    """Where the chains settle; or `gaussian`, if it is dense, good enough or too costly to mend."""
    target = density.target
    if gaussian.factor.ndim == 2 or not target.differentiable:
        return gaussian
    points, log_q = gaussian.density().draw(noise.normal((4 * _CHAINS, len(gaussian.centre))))
    log_weights = density(points) - log_q
    call = count_cost(target, density.rows, points[0]).of_gradient(_CHAINS)
    rounds = min(_MOST_ROUNDS, int(_NOMINAL_SECONDS / (call * _MOVES * _STEPS)))
    if not log_weights.std() > _POOR_SPREAD or rounds < _FEWEST_ROUNDS:
        return gaussian
    points, scale, step_size = points[:_CHAINS], gaussian.factor, len(gaussian.centre) ** -0.25
    previous = gaussian.centre
    history: list[Tensor] = []
    for _ in range(rounds):
        visited, slopes, step_size = _round(density, points, scale, step_size, noise)
        points, history = visited[-1], [*history[-1:], visited]
        centre, spread = visited.mean((0, 1)), visited.std((0, 1))
        if not (spread > 0).all():
            return gaussian
        # Midway between the marginal and the conditional sds, which suits HMC better than either.
        scale = (spread / slopes.std((0, 1))).sqrt().nan_to_num(1.0, 1.0)
        if len(history) > 1 and ((centre - previous).abs() < _SETTLED_SDS * spread).all():
            break
        previous = centre
    draws = torch.cat(history).flatten(0, 1)
    return LocalGaussian(draws.mean(0), draws.std(0))


def _round(
    density: FullDensity, points: Tensor, scale: Tensor, step_size: float, noise: Noise
) -> tuple[Tensor, Tensor, float]:
    """The points visited and their gradients, each (moves, chains, size), and the adapted step size."""

    def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = density.with_gradient(white * scale)
        return value, gradient * scale

    phase, phases = Phase(points / scale, *evaluate(points / scale)), []
    shapes = move_noise_shapes((len(points),), len(scale))
    for _ in range(_MOVES):
        drawn = {name: noise.normal(shape) for name, shape in shapes.items()}
        phase, move = hamiltonian_move(phase, evaluate, points.new_tensor(step_size), _STEPS, drawn)
        step_size *= math.exp(float(move.acceptance.mean()) - _TARGET_ACCEPTANCE)
        phases.append(phase)
    positions, _, gradients = map(torch.stack, zip(*phases, strict=True))
    return positions * scale, gradients / scale, step_size
