"""Exact draws from a prior that is written with `torch.distributions`, each latent given those that it depends on."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.batching import Tolerance, validation
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.posterior.predictive_draws import draw_for_each
from inclusive_vi.randomness import Noise
from inclusive_vi.torch_internals.dispatch import base_of
from inclusive_vi.torch_internals.distributions import LogProb, intercepting

LogPrior = Callable[[Values], Tensor]
_ROUNDS, _CHECKED_DRAWS = 50, 8


class _Site(NamedTuple):
    """The `call`th use of a distribution's `log_prob`, on these places of a flattened latent."""

    call: int
    name: str
    places: Tensor


def ancestral_draws(log_prior: LogPrior, space: Space, count: int, noise: Noise) -> Values | None:
    """None unless `log_prior` is just the sum of distributions' `log_prob` of the latents, or of slices of them.

    A draw outside the supports is made again, as under a normal prior on a scale.
    """
    inside, kept = space.constrain(torch.zeros(space.size, dtype=noise.dtype)), list[Values]()
    sites, size = _in_order(log_prior, inside), max(count, _CHECKED_DRAWS)
    for _ in range(_ROUNDS if sites else 0):
        z = {name: value.repeat(size, *[1] * value.ndim) for name, value in inside.items()}
        valid = torch.ones(size, dtype=torch.bool)
        for number, (call, name, places) in enumerate(sites):
            drawn = draw_for_each(partial(_distribution, log_prior, call), z, places.shape, noise)
            z[name].view(size, -1)[:, places.flatten()] = drawn.to(noise.dtype).reshape(size, -1)
            if all(later.name != name for later in sites[number + 1 :]):
                valid &= space.latents[name].support.check(z[name]).reshape(size, -1).all(1)
                z[name][~valid] = inside[name]
        kept.append({name: value[valid] for name, value in z.items()})
        z = {name: torch.cat([each[name] for each in kept]) for name in z}
        if len(z[sites[0].name]) >= size:
            exact = _accounts_for(log_prior, sites, inside, z)
            return {name: value[:count] for name, value in z.items()} if exact else None
    return None


def _calls(log_prior: LogPrior, z: Values) -> list[tuple[Distribution, Tensor]]:
    calls = []

    def note(distribution: Distribution, value: Tensor, plain: LogProb) -> Tensor:
        calls.append((distribution, value))
        return plain(distribution, value)

    with validation(False), Tolerance(), intercepting(note), suppress(Exception):  # as at NaN it may
        log_prior(z)
    return calls


def _distribution(log_prior: LogPrior, call: int, z: Values) -> Distribution:
    return _calls(log_prior, z)[call][0]


def _in_order(log_prior: LogPrior, inside: Values) -> list[_Site]:
    """Entries are NaN until their site is found, so a distribution that gives NaN waits for another."""
    z = {name: value.new_full(value.shape, torch.nan) for name, value in inside.items()}
    sites = list[_Site]()
    while any(value.isnan().any() for value in z.values()):
        for call, (distribution, value) in enumerate(_calls(log_prior, z)):
            name = next((key for key, item in z.items() if value is item or base_of(value) is item), None)
            if name is None or not value.isnan().all():
                continue
            places = torch.arange(z[name].numel())
            places = places.as_strided(value.shape, value.stride(), value.storage_offset())
            with validation(False), Tolerance():
                terms = distribution.log_prob(known := inside[name].flatten()[places])
            each_once = terms.shape == value.shape[: terms.ndim] and value.numel() == places.unique().numel()
            if each_once and not terms.isnan().any():
                sites.append(_Site(call, name, places))
                value.copy_(known)
                break
        else:
            return []
    return sites


def _accounts_for(log_prior: LogPrior, sites: list[_Site], inside: Values, draws: Values) -> bool:
    """Whether the density with which some draws were made is the prior's, but for a constant."""
    excess = []
    for drawn in zip(*(values[:_CHECKED_DRAWS] for values in draws.values()), strict=True):
        z = {name: value.clone() for name, value in inside.items()}
        final = dict(zip(draws, drawn, strict=True))
        with validation(False), Tolerance():
            excess.append(float(log_prior(final)))
            for call, name, places in sites:
                values = final[name].flatten()[places]
                excess[-1] -= float(_distribution(log_prior, call, z).log_prob(values).sum())
                z[name].view(-1)[places] = values
    return bool(torch.tensor(excess).diff().abs().le(1e-3).all())
