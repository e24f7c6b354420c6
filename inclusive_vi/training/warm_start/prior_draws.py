"""Draws from the prior, as far as it can be known from a model's code."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.torch_internals.dispatch import base_of
from inclusive_vi.torch_internals.distributions import LogProb, intercepting
from inclusive_vi.training.warm_start.climbing import climb
from inclusive_vi.training.warm_start.curvature import stretch
from inclusive_vi.transport.local_gaussian import SEARCHED_SIZE

_LEVELS = 3  # of a hierarchy
_ROUNDS = 12  # a flat prior has no peak to arrive at


def prior_draws(density: FullDensity, count: int, noise: Noise) -> Tensor:
    """(count, size), with NaN in the coordinates whose prior is not known."""
    target, centre = density.target, noise.normal((1, density.target.space.size))[0] / 10
    with seeded("prior", int(noise.integers(2**31, ()))):
        for level in range(_LEVELS):  # each level of a hierarchy is drawn given the medians of those above
            draws, nested = _from_distributions(target, centre, count if level == _LEVELS - 1 else 15)
            centre = torch.where(draws.isnan().all(0), centre, draws.nanmedian(0).values)
            if not nested and level < _LEVELS - 1:
                draws, _ = _from_distributions(target, centre, count)
                break
    unknown = draws.isnan().all(0)
    if unknown.any() and target.has_likelihood and len(centre) <= SEARCHED_SIZE:
        draws = torch.where(unknown, _around_peak(density, centre, count, noise), draws)
    return draws


def _from_distributions(target: Target, centre: Tensor, count: int) -> tuple[Tensor, bool]:
    """Draws from each distribution whose `log_prob` is given a latent, or a slice of one, as it is.

    The second result is whether any of those distributions may depend on the latents.
    """
    space = target.space
    z = {name: value.clone().requires_grad_() for name, value in space.constrain(centre).items()}
    drawn = {name: centre.new_full((count, value.numel()), torch.nan) for name, value in z.items()}
    nested = False

    def watched(distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
        nonlocal nested
        name = next((name for name, latent in z.items() if value is latent or base_of(value) is latent), None)
        if name is not None:
            with suppress(Exception):  # it has no sampler, or scores each entry many times, as for data
                shape = value.shape[: value.ndim - len(distribution.event_shape)]
                same = tuple(distribution.batch_shape) == shape
                sample = (distribution if same else distribution.expand(shape)).sample((count,))
                places = torch.arange(z[name].numel(), device=centre.device)
                places = places.as_strided(value.shape, value.stride(), value.storage_offset())
                drawn[name][:, places.flatten()] = sample.reshape(count, -1).to(centre)
                nested |= plain(distribution, value.detach()).requires_grad
        return plain(distribution, value)

    with torch.enable_grad(), validation(False), Tolerance(), intercepting(watched), suppress(Exception):
        target.model.log_prior(z)
    points = centre.new_full((count, space.size), torch.nan)
    with suppress(NotImplementedError, torch.linalg.LinAlgError):  # a support's map may have no inverse
        points = space.unconstrain({name: drawn[name].view(count, *z[name].shape) for name in z})
    return points.nan_to_num(torch.nan, torch.nan, torch.nan), nested


def _around_peak(density: FullDensity, start: Tensor, count: int, noise: Noise) -> Tensor:
    """From the Laplace approximation of `log_prior`, for a prior that is written out by hand."""
    no_rows = Rows()
    no_rows.dtype, no_rows.device = density.rows.dtype, density.rows.device
    factor = torch.ones_like(start).diag()[None]
    *_, end = climb(FullDensity(density.target, no_rows), start[None], factor, noise, rounds=_ROUNDS)
    return end.points + stretch(end.factor, noise.normal((1, count, len(start))))[0]
