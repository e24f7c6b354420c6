"""How well some draws pin down every mean and sd of each unit."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.mixing import (
    drift,
    errors_by_chance,
    mean_and_error,
    normal_scores,
    split_r_hat,
    standardise,
)
from inclusive_vi.modelling.latent import Space
from inclusive_vi.policy import POLICY, Policy

_COLUMNS_AT_ONCE = 128
_FREE_WEIGHT = 0.6  # of an error on the scale of a logarithm, which the summary does not show
_FEWEST_IN_TAILS = 400  # the effective size behind a 5% or 95% quantile


class Precision(NamedTuple):
    """Each tensor has units on its first axis.

    Attributes:
        error: The largest Monte Carlo error of a mean or sd, in sds; for a `heavy` entry, of its ranks'.
        worst: The entry that has it. `unmixed` and `narrow` are the coordinates behind R-hat and the divergences.
        aim: The error at which drawing may stop.
        heavy: The entries that were judged by their ranks, (units, entries).
        marked: Those whose tails leave their mean and sd unreliable, however they were judged.
        moment_error: The largest error that need not pass but that more draws could settle: of those entries, and
            of bounded latents in their unconstrained coordinates.
    """

    error: Tensor
    worst: Tensor
    aim: Tensor
    ess: Tensor
    r_hat: Tensor
    drifting: Tensor
    unmixed: Tensor
    divergences: Tensor
    narrow: Tensor
    heavy: Tensor
    marked: Tensor
    moment_error: Tensor

    @classmethod
    def of_independent(
        cls, error: Tensor, worst: Tensor, aim: float, ess: Tensor, heavy: Tensor
    ) -> "Precision":
        """Of draws that have no chains to disagree."""
        zero = torch.zeros_like(error)
        return cls(
            error, worst, zero + aim, ess, zero + 1, zero.bool(), worst, zero, worst, heavy, heavy, zero
        )

    def select(self, units: Tensor) -> "Precision":
        return Precision(*(figure[units] for figure in self))

    def failures(self, policy: Policy) -> tuple[Tensor, Tensor, Tensor]:
        """Which units diverge, which have chains that disagree or drift, and which are too imprecise."""
        return (
            self.divergences > policy.most_divergences,
            ~(self.r_hat < policy.largest_r_hat) | self.drifting,
            ~(self.error <= policy.largest_error),
        )


def discrete_entries(space: Space, device: torch.device) -> Tensor:
    """Which columns of `space.flatten` hold discrete values."""
    latents = space.latents.values()
    return torch.cat(
        [torch.full(item.shape, item.support.is_discrete, device=device).flatten() for item in latents]
    )


def _errors(values: Tensor) -> Tensor:
    """Of standardised values: the Monte Carlo error of each mean, the larger of that and its sd's, and the kurtosis."""
    squares, mean_error = values.square(), mean_and_error(values)[1]
    larger = mean_error.maximum(0.5 * mean_and_error(squares)[1]).nan_to_num(nan=torch.inf)
    return torch.stack([mean_error, larger, squares.square().mean((0, 1))])


def _quantile_errors(values: Tensor, policy: Policy) -> Tensor:
    """The same for the ranks. Too few effective draws in a tail count as an error over the limit."""
    scores = normal_scores(values)
    tails = torch.stack(
        [mean_and_error((side * scores > 1.645).to(scores.dtype))[1] for side in (-1, 1)]
    ).amax(0)
    mean_error, larger, _ = _errors(scores)
    return torch.stack(
        [mean_error, larger.maximum(policy.largest_error * tails * (_FEWEST_IN_TAILS / (0.05 * 0.95)) ** 0.5)]
    )


def _agreement(free: Tensor, long_tails: float) -> Tensor:
    """Of the draws and of their distances from the centre: each R-hat, drift and error of the drift."""
    if (long := free.square().square().mean((0, 1)) > long_tails).any():
        free[..., long] = normal_scores(free[..., long])
    return torch.stack([torch.stack([split_r_hat(part), *drift(part)]) for part in (free, free.abs())], 1)


def _by_columns(statistic: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """On standardised values, a few columns at a time: with thousands, each copy is a hundred megabytes."""
    parts = values.flatten(2).split(_COLUMNS_AT_ONCE, -1)
    return torch.cat([statistic(standardise(part.double())) for part in parts], -1).unflatten(
        -1, values.shape[2:]
    )


def _aim(entries: int, chains: int, policy: Policy) -> float:
    """The largest of many noisy errors overstates the largest true one."""
    allowed = min(policy.aimed_error * (1 + (math.log(entries) / chains) ** 0.5), 0.9 * policy.largest_error)
    return max(policy.aimed_error, allowed)


def unreliable_moments(values: Tensor) -> Tensor:
    """Which entries of (steps, chains, entries) have tails too heavy for their mean and sd to be pinned down."""
    _, errors, kurtosis = _by_columns(_errors, values)
    return (errors > _aim(values.shape[2], values.shape[1], POLICY)) & ~(kurtosis <= POLICY.long_tails)


def chain_precision(
    draws: Tensor,
    space: Space,
    policy: Policy,
    by_ranks: bool = False,
    ranked: bool = False,
    divergences: tuple[Tensor, Tensor] | None = None,
) -> Precision:
    """Of (steps, chains, units, size).

    Args:
        by_ranks: Judge an entry with heavy tails by its ranks, for a caller that will say so.
        ranked: Chains must agree in their ranks. Only those show a chain that sticks in a thin slice of the range.
    """
    values, coordinates, (steps, chains) = space.flatten(draws), space.coordinates, draws.shape[:2]
    mean_error, errors, kurtosis = _by_columns(_errors, values)
    continuous = coordinates.continuous_mask(draws.device)
    if (discrete := discrete_entries(space, draws.device)).any():  # as for weighted draws
        mean_error = mean_error * torch.where(discrete, (2 * values.std((0, 1))).clamp_max(1.0), 1.0)
        errors, kurtosis = errors.where(~discrete, mean_error), kurtosis * ~discrete
    aim = _aim(errors.shape[-1], chains, policy)
    marked = (errors > aim) & ~(kurtosis <= policy.long_tails)
    heavy = marked & by_ranks
    if heavy.any():  # not standardised, which one huge value would round to a constant
        heavy &= values.isfinite().all(1).all(0)
    moment_error = (errors * heavy * (kurtosis < policy.endless_tails)).nan_to_num(0.0, 0.0).amax(-1)
    if heavy.any():
        parts = values[..., heavy].double().split(_COLUMNS_AT_ONCE, -1)
        mean_error[heavy], errors[heavy] = torch.cat([_quantile_errors(part, policy) for part in parts], -1)
    if by_ranks:  # a scale's neck is a thin slice of its own range, and a long tail of its logarithm
        for name in (name for name, transform in coordinates.transforms.items() if transform is not None):
            free = _by_columns(_errors, draws[..., coordinates.slices[name]])[1]
            moment_error = moment_error.maximum(_FREE_WEIGHT * free.nan_to_num(0.0, 0.0).amax(-1))
    agreement = partial(_agreement, long_tails=-1.0 if ranked else policy.long_tails)
    r_hat, drifts = torch.ones_like(draws[0, 0]).double(), torch.zeros_like(draws[0, 0]).double()
    if continuous.any():  # discrete entries that stick show in the scatter between chains
        found, shift, shift_error = _by_columns(
            agreement, draws if continuous.all() else draws[..., continuous]
        )
        chance = errors_by_chance(shift[:, 0].numel(), chains)
        r_hat[:, continuous] = found.nan_to_num(nan=torch.inf).amax(0)
        drifts[:, continuous] = (
            (shift.abs() / (chance * shift_error).clamp_min(policy.tolerance)).nan_to_num(0.0).amax(0)
        )
    (error, worst), drifting = errors.max(-1), drifts.amax(-1) > 1
    diverged, narrow = torch.zeros_like(error), worst
    if divergences is not None and divergences[0].any():
        diverged, place = divergences
        narrow = ((place - draws.mean((0, 1))) / draws.std((0, 1))).abs().nan_to_num(0.0).argmax(-1)
    return Precision(
        error=error,
        worst=worst,
        aim=torch.full_like(error, aim),
        ess=mean_error.amax(-1).nan_to_num(nan=1.0).pow(-2).clamp_max(steps * chains),
        r_hat=r_hat.amax(-1),
        drifting=drifting,
        unmixed=torch.where(drifting[:, None], drifts, r_hat).argmax(-1),
        divergences=diverged,
        narrow=narrow,
        heavy=heavy,
        marked=marked,
        moment_error=moment_error,
    )
