"""Training without correction, as the papers do, and a reference sampler to compare with."""

import warnings
from typing import Any

import torch
from torch import Tensor

from inclusive_vi import InclusiveVIWarning, Model, Posterior
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.mixing import split_r_hat
from inclusive_vi.kernels.trajectories import Phase, hamiltonian_move, move_noise_shapes
from inclusive_vi.modelling.densities import log_normal_cdf
from inclusive_vi.modelling.target import value_and_gradient
from inclusive_vi.models.gaussian_processes.kernel_scales import Likelihood
from inclusive_vi.objectives import Objective
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

_CHAINS, _LEAPFROG_STEPS, _WARM_UP = 8, 8, 40


def start(model: Model, dataset: Dataset, family: str, objective: Objective | str, **options: Any) -> Engine:
    settings = FitOptions(compile=False, **options)
    engine = Engine(assemble(model, dataset, family, objective, settings), dataset, settings)
    engine.start()
    return engine


def train(
    model: Model, dataset: Dataset, family: str, objective: Objective | str, **options: Any
) -> Posterior:
    """q as trained. The tables judge it as it is, so the cost of correction is saved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InclusiveVIWarning)
        engine = start(model, dataset, family, objective, **options)
        engine.advance(engine.max_steps)
        return engine.snapshot()


def own_points(posterior: Posterior, count: int = 2000) -> Tensor:
    family = posterior.fitted.approximation.family
    with torch.no_grad():
        return family().sample(posterior.fitted.noise("benchmark").normal((count, family.noise_size)))


def find_mode(design: Tensor, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
    """Of w ~ N(0, I) given the log-concave `likelihood(design @ w)`, and the precision there."""
    centre, identity = design.new_zeros(design.shape[1]), torch.eye(design.shape[1], dtype=design.dtype)
    for _ in range(100):
        values = (design @ centre).requires_grad_()
        (slope,) = torch.autograd.grad(likelihood(values).sum(), values, create_graph=True)
        (second,) = torch.autograd.grad(slope.sum(), values)
        precision = identity - design.mT @ (second[:, None] * design)
        step = torch.linalg.solve(precision, design.mT @ slope.detach() - centre)
        change = float((design @ step).abs().max())
        centre = centre + step * min(1.0, 2 / change)
        if change < 1e-3:
            break
    return centre, precision


def reference_draws(design: Tensor, likelihood: Likelihood, moves: int) -> tuple[Tensor, float]:
    """HMC draws of that w, and their largest R-hat. They owe nothing to any fitted q."""
    centre, precision = find_mode(design, likelihood)
    factor = torch.linalg.cholesky(precision).inverse()

    def log_density(white: Tensor) -> Tensor:
        points = centre + white @ factor
        return likelihood(points @ design.mT).sum(-1) - 0.5 * points.square().sum(-1)

    def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(log_density, white)

    source, step_size, kept = Noise("reference"), design.new_tensor(0.2), []
    white = 0.3 * source.normal((_CHAINS, len(centre)))
    phase = Phase(white, *evaluate(white))
    for move in range(_WARM_UP + moves):
        noise = {
            name: source.normal(shape) for name, shape in move_noise_shapes((_CHAINS,), len(centre)).items()
        }
        phase, outcome = hamiltonian_move(phase, evaluate, step_size, _LEAPFROG_STEPS, noise)
        if move < _WARM_UP:
            step_size = (step_size * (0.5 * (outcome.acceptance.mean() - 0.8)).exp()).clamp_max(0.3)
        else:
            kept.append(centre + phase.position @ factor)
    draws = torch.stack(kept)
    return draws.flatten(0, 1), float(split_r_hat(draws).max())


def probit(labels: Tensor) -> Likelihood:
    return lambda values: log_normal_cdf((2 * labels - 1) * values)


def probit_error(points: Tensor, design: Tensor, labels: Tensor) -> float:
    """The share of rows whose likelier class, averaged over the draws, is wrong."""
    chance = sum(torch.special.ndtr(piece @ design.mT).sum(0) for piece in points.split(200)) / len(points)
    return float(((chance > 0.5) != labels.bool()).double().mean())
