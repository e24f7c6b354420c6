"""A Metropolis move of many discrete variables at once, led by the gradient (Zhang, Liu and Liu, 2022)."""

import math

import torch
from torch import Tensor

from inclusive_vi.kernels.kernel import Shapes, State
from inclusive_vi.kernels.trajectories import Evaluate, Phase
from inclusive_vi.modelling.latent import Choices, Space
from inclusive_vi.modelling.target import reject_non_finite
from inclusive_vi.randomness import choose, to_uniform


def langevin_noise_shapes(shape: tuple[int, ...], space: Space) -> Shapes:
    variables = sum(choices.variables for choices in space.choices.values())
    return {"changes": (*shape, variables), "accept_changes": shape}


def langevin_move(
    start: Phase, evaluate: Evaluate, space: Space, step_size: Tensor, noise: State
) -> tuple[Phase, Tensor]:
    """The next points, with their continuous entries as they were, and each one's chance of having moved.

    Each variable is offered another value with odds of `step_size` times the square root of the ratio of
    densities that the gradient predicts. The Metropolis test makes that exact whatever the gradient is, so a
    latent that the model uses as an index, and that has none, takes a random walk. `step_size` is a scalar or
    has the shape of the log density.
    """
    proposal, there, moves = start.position.clone(), torch.zeros_like(start.log_density), []
    pieces = noise["changes"].split([choices.variables for choices in space.choices.values()], -1)
    for (name, choices), normal in zip(space.choices.items(), pieces, strict=True):
        entries = space.slices[name]
        before = choices.class_of(start.position[..., entries])
        log_chances = _log_chances(choices, before, start.gradient[..., entries], step_size)
        after = choose(log_chances, normal)
        proposal[..., entries] = choices.entries(after, proposal.dtype)
        there = there + log_chances.gather(0, after[None])[0].sum(-1)
        moves.append((choices, entries, before, after))
    end = Phase(proposal, *evaluate(proposal))
    log_ratio = reject_non_finite(end.log_density) - start.log_density - there
    for choices, entries, before, after in moves:
        log_chances = _log_chances(choices, after, end.gradient[..., entries], step_size)
        log_ratio = log_ratio + log_chances.gather(0, before[None])[0].sum(-1)
    acceptance = log_ratio.nan_to_num(nan=-math.inf).clamp_max(0).exp()
    accepted = to_uniform(noise["accept_changes"]) < acceptance
    following = Phase(
        torch.where(accepted[..., None], end.position, start.position),
        torch.where(accepted, end.log_density, start.log_density),
        torch.where(accepted[..., None], end.gradient, start.gradient),
    )
    return following, acceptance


def _log_chances(choices: Choices, index: Tensor, gradient: Tensor, step_size: Tensor) -> Tensor:
    """Of each value being proposed: (classes, ..., variables)."""
    classes = torch.arange(choices.classes, device=index.device).view(-1, *[1] * index.ndim)
    gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
    if choices.lowest is None:
        gains = gradient.unflatten(-1, (choices.variables, choices.classes)).movedim(-1, 0)
    else:
        gains = classes * gradient
    return (0.5 * gains + (classes != index) * step_size.log()[..., None]).log_softmax(0)
