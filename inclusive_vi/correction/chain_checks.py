"""Whether a set of chains pins down every mean and sd."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from inclusive_vi.estimators.chains import Chains
from inclusive_vi.estimators.mixing import (
    drift,
    errors_by_chance,
    mean_and_error,
    normal_scores,
    split_r_hat,
    standardise,
)
from inclusive_vi.modelling.latent import Space

#: A trusted mean is within this many sds, and a trusted sd within this share.
TOLERANCE = 0.1
#: Monte Carlo errors, on the same scale: what more draws aim for, and the most that is trusted.
AIMED_ERROR, LARGEST_ERROR = 0.02, 0.03
MOST_DIVERGENCES = 5e-4
_LARGEST_R_HAT = 1.05
_COLUMNS_AT_ONCE, _MOST_RANKED = 128, 32
# Kurtosis. From the first an sd takes several times the draws of a normal's, and from the second too many.
_LONG_TAILS, _ENDLESS_TAILS = 10.0, 100.0
_FREE_WEIGHT = 0.6  # of an error on the scale of a logarithm, which the summary does not show
_FEWEST_IN_TAILS = 400  # the effective size behind a 5% or 95% quantile


@dataclass(frozen=True)
class ChainCheck:
    """
    Attributes:
        error: The largest Monte Carlo error of a mean or sd, in sds; for a `heavy` entry, of its ranks'.
        worst: The entry that has it. `unmixed` and `narrow` name the latents behind R-hat and the divergences.
        heavy: The entries, by number, that were judged by their ranks.
        marked: Those whose tails leave their mean and sd unreliable, however they were judged.
        moment_error: The largest error that need not pass but that more draws could settle: of those entries, and
            of bounded latents in their unconstrained coordinates.
    """

    error: float
    aim: float
    worst: str
    ess: float
    r_hat: float
    drifting: bool
    divergences: float
    unmixed: str = ""
    narrow: str = ""
    heavy: list[int] = field(default_factory=list)
    moment_error: float = 0.0
    marked: list[int] = field(default_factory=list)

    @property
    def problems(self) -> list[str]:
        found = []
        if self.divergences > MOST_DIVERGENCES:
            found.append(
                f"{self.divergences:.2%} of HMC trajectories diverged even with a smaller step, most of all at extreme "
                f"values of {self.narrow}, so a narrow part of the posterior may be missed. Try a firmer prior there."
            )
        if not self.r_hat < _LARGEST_R_HAT or self.drifting:
            found.append(
                f"The chains {'are still drifting in' if self.drifting else 'disagree about'} {self.unmixed} (R-hat "
                f"{self.r_hat:.2f}). The posterior may be improper, have several modes or be strongly curved. Try "
                "firmer priors, another parameterisation, or a flow family."
            )
        if not self.error <= LARGEST_ERROR:
            found.append(
                f"The mean or sd of {self.worst} is uncertain by {self.error:.1%} of its sd, and the limit is "
                f"{LARGEST_ERROR:.0%}. Its tails may be too heavy for an sd to exist, or the chains too slow. Try a "
                "firmer prior, or a richer family."
            )
        return found


def _errors(values: Tensor) -> Tensor:
    """Of standardised values: the Monte Carlo error of each mean, the larger of that and its sd's, and the kurtosis."""
    squares, mean_error = values.square(), mean_and_error(values)[1]
    larger = mean_error.maximum(0.5 * mean_and_error(squares)[1]).nan_to_num(nan=torch.inf)
    return torch.stack([mean_error, larger, squares.square().mean((0, 1))])


def _quantile_errors(values: Tensor) -> Tensor:
    """The same for the ranks. Too few effective draws in a tail count as an error over the limit."""
    scores = normal_scores(values)
    tails = torch.stack(
        [mean_and_error((side * scores > 1.645).to(scores.dtype))[1] for side in (-1, 1)]
    ).amax(0)
    mean_error, larger, _ = _errors(scores)
    return torch.stack(
        [mean_error, larger.maximum(LARGEST_ERROR * tails * (_FEWEST_IN_TAILS / (0.05 * 0.95)) ** 0.5)]
    )


def _agreement(free: Tensor, ranked: bool) -> Tensor:
    """Of the draws and of their distances from the centre: each R-hat, drift and error of the drift.

    Only ranks show chains that stick in a thin slice of the range, as at a spike against a wall.
    """
    if (long := (free.square().square().mean((0, 1)) > _LONG_TAILS) | ranked).any():
        free[..., long] = normal_scores(free[..., long])
    return torch.stack([torch.stack([split_r_hat(part), *drift(part)]) for part in (free, free.abs())], 1)


def by_columns(statistic: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """On standardised values, a few columns at a time: with thousands, each copy is a hundred megabytes."""
    return torch.cat([statistic(standardise(part)) for part in values.split(_COLUMNS_AT_ONCE, -1)], -1)


def _aim(entries: int, chains: int) -> float:
    """The largest of many noisy errors overstates the largest true one."""
    return min(AIMED_ERROR * (1 + (math.log(entries) / chains) ** 0.5), 0.9 * LARGEST_ERROR)


def _heavy(errors: Tensor, kurtosis: Tensor, aim: float) -> Tensor:
    return (errors > aim) & ~(kurtosis <= _LONG_TAILS)


def unreliable_moments(values: Tensor) -> Tensor:
    """Which entries of (steps, chains, entries) have tails too heavy for their mean and sd to be pinned down."""
    _, errors, kurtosis = by_columns(_errors, values)
    return _heavy(errors, kurtosis, _aim(values.shape[2], values.shape[1]))


def check_chains(chains: Chains, space: Space, *, by_quantiles: bool = False) -> ChainCheck:
    """`by_quantiles` judges an entry with heavy tails by its ranks, for a caller that will say so."""
    draws = chains.draws.double()
    values, coordinates = space.flatten(draws), space.coordinates
    mean_error, errors, kurtosis = by_columns(_errors, values)
    aim = _aim(len(errors), draws.shape[1])
    marked = _heavy(errors, kurtosis, aim)
    heavy = marked & by_quantiles & values.isfinite().all(1).all(0)
    moment_error = float((errors * heavy * (kurtosis < _ENDLESS_TAILS)).nan_to_num(0.0, 0.0).max())
    if heavy.any():  # not standardised, which one huge value would round to a constant
        parts = values[..., heavy].split(_COLUMNS_AT_ONCE, -1)
        mean_error[heavy], errors[heavy] = torch.cat([_quantile_errors(part) for part in parts], -1)
    if by_quantiles:  # a scale's neck is a thin slice of its own range, and a long tail of its logarithm
        for name in (name for name, transform in coordinates.transforms.items() if transform is not None):
            free = by_columns(_errors, draws[..., coordinates.slices[name]])
            moment_error = max(moment_error, _FREE_WEIGHT * float(free[1].nan_to_num(0.0, 0.0).max()))
    ranked = chains.method == "hmc" and draws.shape[-1] <= _MOST_RANKED
    r_hat, shift, shift_error = by_columns(partial(_agreement, ranked=ranked), draws)
    r_hat = r_hat.nan_to_num(nan=torch.inf).amax(0)
    chance = errors_by_chance(shift.numel(), draws.shape[1])
    drifts = (shift.abs() / (chance * shift_error).clamp_min(TOLERANCE)).nan_to_num(0.0).amax(0)
    drifting, place = bool(drifts.max() > 1), chains.divergent_place
    return ChainCheck(
        error=float(errors.max()),
        aim=aim,
        worst=space.names[int(errors.argmax())],
        ess=min(float(mean_error.max().nan_to_num(nan=1.0) ** -2), float(draws[..., 0].numel())),
        r_hat=float(r_hat.max()),
        drifting=drifting,
        divergences=chains.divergences,
        unmixed=_latent_at(coordinates, drifts if drifting else r_hat),
        narrow=""
        if place is None
        else _latent_at(coordinates, ((place - draws.mean((0, 1))) / draws.std((0, 1))).abs()),
        heavy=heavy.nonzero()[:, 0].tolist(),
        moment_error=moment_error,
        marked=marked.nonzero()[:, 0].tolist(),
    )


def _latent_at(space: Space, scores: Tensor) -> str:
    """The entry with the highest score; or its latent, where the entries are not the coordinates."""
    index = int(scores.nan_to_num(0.0).argmax())
    name, piece = next(item for item in space.slices.items() if index < item[1].stop)
    entries = space.latents[name].entry_names(name)
    return entries[index - piece.start] if len(entries) == piece.stop - piece.start else name


def own_draw_problems(own: Chains, corrected: Chains, space: Space) -> list[str]:
    """Where q's uncorrected draws differ from corrected ones by more than is safe."""
    own_values, values = (space.flatten(chains.draws).flatten(0, 1) for chains in (own, corrected))
    shift = (own_values.mean(0) - values.mean(0)).abs() / values.std(0)
    gaps = torch.maximum(shift, (own_values.std(0) / values.std(0) - 1).abs()).nan_to_num(0.0)
    if gaps.max() < TOLERANCE - 2 * AIMED_ERROR:
        return []
    return [
        f"Without correction, the mean or sd of {space.names[int(gaps.argmax())]} is off by about "
        f"{float(gaps.max()):.0%} of its sd. Set correction to 'auto'."
    ]
