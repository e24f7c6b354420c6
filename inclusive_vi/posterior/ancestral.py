"""Exact draws from a prior that is written with `torch.distributions`, each latent given those that it depends on."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.torch_internals.distributions import LogProb, intercepting

_TRIES_FOR_EACH = 50


def ancestral_draws(
    log_prior: Callable[[Values], Tensor], space: Space, inside: Values, count: int
) -> Values | None:
    """None unless `log_prior` is just the sum of distributions' `log_prob` of the latents, or of slices of them.

    `inside` is any point of the supports. A draw outside them is made again, as under a normal prior on a scale.
    """
    draws, constants = list[Values](), []
    with validation(False), Tolerance():
        for tries in range(1, _TRIES_FOR_EACH * count):
            if (drawn := _one_draw(log_prior, inside)) is None or tries > _TRIES_FOR_EACH * (len(draws) + 10):
                return None
            z, log_density = drawn
            if all(latent.support.check(z[name]).all() for name, latent in space.latents.items()):
                draws.append(z)
                constants.append(float(log_prior(z)) - log_density)
                if not abs(constants[-1] - constants[0]) < 1e-4 * (1 + abs(log_density)):
                    return None
            if len(draws) == count:
                return {name: torch.stack([z[name] for z in draws]) for name in inside}
    return None


def _one_draw(log_prior: Callable[[Values], Tensor], inside: Values) -> tuple[Values, float] | None:
    """With its log density. Entries are NaN until drawn, so a distribution that gives NaN waits for the next pass."""
    z = {name: torch.full_like(value, torch.nan).contiguous() for name, value in inside.items()}
    names, terms = {value.untyped_storage().data_ptr(): name for name, value in z.items()}, []

    def draw(distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
        name = names.get(value.untyped_storage().data_ptr())
        if name is not None and value.isnan().all():
            probe = (
                inside[name]
                .clone()
                .contiguous()
                .as_strided(value.shape, value.stride(), value.storage_offset())
            )
            if not plain(distribution, probe).isnan().any():
                shape = value.shape[: value.ndim - len(distribution.event_shape)]
                value.copy_(
                    (
                        distribution if distribution.batch_shape == shape else distribution.expand(shape)
                    ).sample()
                )
                terms.append(float(plain(distribution, value).sum()))
        return plain(distribution, value)

    while any(value.isnan().any() for value in z.values()):
        before = len(terms)
        with intercepting(draw), suppress(Exception):  # the model was not written for NaN
            log_prior(z)
        if len(terms) == before:
            return None
    return z, sum(terms)
