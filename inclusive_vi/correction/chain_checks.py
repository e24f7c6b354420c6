"""Whether a set of chains pins down every mean and sd."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from inclusive_vi.correction.chains import Chains
from inclusive_vi.estimators.mixing import drift, errors_by_chance, mean_and_error, split_r_hat, standardise
from inclusive_vi.modelling.latent import Space

#: A trusted mean is within this many sds, and a trusted sd within this share.
TOLERANCE = 0.1
#: Monte Carlo errors, on the same scale: what more draws aim for, and the most that is trusted.
AIMED_ERROR, LARGEST_ERROR = 0.02, 0.03
MOST_DIVERGENCES = 5e-4
_LARGEST_R_HAT = 1.05
_COLUMNS_AT_ONCE = 128


@dataclass(frozen=True)
class ChainCheck:
    """`error` is the largest Monte Carlo error of a mean or sd, in sds, and `worst` names its latent."""

    error: float
    aim: float
    worst: str
    ess: float
    r_hat: float
    drifting: bool
    divergences: float

    @property
    def problems(self) -> list[str]:
        found = []
        if self.divergences > MOST_DIVERGENCES:
            found.append(
                f"{self.divergences:.2%} of HMC trajectories diverged, so some narrow part of the posterior may be "
                "missed. Write hierarchical parts in non-centred form, and give each latent its true support."
            )
        if not self.r_hat < _LARGEST_R_HAT or self.drifting:
            found.append(
                f"The chains {'are still drifting' if self.drifting else 'disagree'} (R-hat {self.r_hat:.2f}). The "
                "posterior may be improper, have several modes or be strongly curved. Try firmer priors, another "
                "parameterisation, or a flow family."
            )
        if not self.error <= LARGEST_ERROR:
            found.append(
                f"The mean or sd of {self.worst} is uncertain by {self.error:.1%} of its sd, and the limit is "
                f"{LARGEST_ERROR:.0%}. Its tails may be too heavy for an sd to exist, or the chains too slow. Try a "
                "firmer prior, or a richer family."
            )
        return found


def _errors(values: Tensor) -> Tensor:
    """The Monte Carlo errors of each mean and each sd, in sds."""
    return torch.stack([mean_and_error(values)[1], 0.5 * mean_and_error(values.square())[1]])


def _agreement(free: Tensor) -> Tensor:
    """Of the draws and of their distances from the mean: each R-hat, drift and error of the drift."""
    return torch.stack([torch.stack([split_r_hat(part), *drift(part)]) for part in (free, free.abs())], 1)


def _by_columns(statistic: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """On standardised values, a few columns at a time: with thousands, each copy is a hundred megabytes."""
    return torch.cat([statistic(standardise(part)) for part in values.split(_COLUMNS_AT_ONCE, -1)], -1)


def check_chains(chains: Chains, space: Space) -> ChainCheck:
    draws = chains.draws.double()
    mean_error, sd_error = _by_columns(_errors, space.flatten(draws))
    errors = torch.maximum(mean_error, sd_error).nan_to_num(nan=torch.inf)
    r_hat, shift, shift_error = _by_columns(_agreement, draws)
    chance = errors_by_chance(shift.numel(), draws.shape[1])
    return ChainCheck(
        error=float(errors.max()),
        # The largest of many noisy errors overstates the largest true one.
        aim=min(AIMED_ERROR * (1 + (math.log(len(errors)) / draws.shape[1]) ** 0.5), 0.9 * LARGEST_ERROR),
        worst=space.names[int(errors.argmax())],
        ess=min(float(mean_error.max().nan_to_num(nan=1.0) ** -2), float(draws[..., 0].numel())),
        r_hat=float(r_hat.nan_to_num(nan=torch.inf).max()),
        drifting=bool((shift.abs() > (chance * shift_error).clamp_min(TOLERANCE)).any()),
        divergences=chains.divergences,
    )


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
