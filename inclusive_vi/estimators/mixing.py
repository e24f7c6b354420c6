"""How well many Markov chains have mixed. Values have shape (steps, chains, quantities).

With dozens of independent chains, the scatter between their means gives a Monte Carlo error directly,
whatever the autocorrelation within them.
"""

import math
from statistics import NormalDist

import torch
from torch import Tensor

_FALSE_ALARMS, _FEWEST_ERRORS, _FEWEST_CHAINS = 1e-3, 5.0, 32


def mean_and_error(values: Tensor) -> tuple[Tensor, Tensor]:
    by_chain = values.mean(0)
    return by_chain.mean(0), by_chain.std(0) / len(by_chain) ** 0.5


def standardise(values: Tensor) -> Tensor:
    """In sds from the mean. A constant quantity becomes zero."""
    spread = values.std((0, 1))
    constant = spread <= 1e-14 * values.abs().amax((0, 1))
    return (values - values.mean((0, 1))) / spread.masked_fill(constant, float("inf"))


def split_r_hat(values: Tensor) -> Tensor:
    """The potential scale reduction over the chains' halves: near 1 when they agree."""
    half = len(values) // 2
    halves = values[: 2 * half].unflatten(0, (2, half)).transpose(0, 1).flatten(1, 2)
    return ((half - 1) / half + halves.mean(0).var(0) / halves.var(0).mean(0)).sqrt()


def normal_scores(values: Tensor) -> Tensor:
    """Each value's rank among all chains' as a normal quantile, which tames any tail. Ties share their mean rank."""
    return _scores_and_order(values)[0]


def _scores_and_order(values: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores, and each quantity's values in rising order: (quantities, draws)."""
    rows = values.flatten(0, 1).mT.contiguous()
    # NumPy's sort is vectorised, and several times faster on the host.
    order = torch.from_numpy(rows.detach().numpy().argsort(1)) if rows.is_cpu else rows.argsort(1)
    ordered = rows.gather(1, order)
    count = ordered.shape[1]
    places = torch.arange(count, device=values.device)
    starts = torch.nn.functional.pad(ordered[:, 1:] != ordered[:, :-1], (1, 0), value=True)
    first = (places * starts).cummax(1).values  # of each run of ties
    last = count - 1 - (places * starts.roll(-1, 1).flip(1)).cummax(1).values.flip(1)
    ranks = 1 + torch.arange(2 * count - 1, dtype=values.dtype, device=values.device) / 2
    scores = torch.special.ndtri((ranks - 0.375) / (count + 0.25))[first + last]
    return torch.empty_like(scores).scatter_(1, order, scores).mT.reshape(values.shape), ordered


def effective_size(values: Tensor) -> Tensor:
    """From the autocorrelations of the chains' halves, summed while they fall and stay positive (Geyer, 1992)."""
    half = len(values) // 2
    halves = torch.cat([values[:half], values[-half:]], 1)
    spectrum = torch.fft.rfft(halves - halves.mean(0), 2 * half, dim=0)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariances = torch.fft.irfft(power, dim=0)[:half] / half
    correlations = 1 - (covariances[0] * half / (half - 1) - covariances) / (
        covariances[0] + halves.mean(0).var(0)
    )
    correlations[0] = 1
    pairs = correlations[: half // 2 * 2].unflatten(0, (-1, 2)).sum(1).clamp_min(0).cummin(0).values
    draws = half * halves.shape[1]
    return draws / (2 * pairs.sum(0) - 1).clamp_min(1 / math.log10(draws))


def rank_diagnostics(values: Tensor) -> Tensor:
    """The bulk and tail effective sizes and the rank-normalised R-hat of Vehtari et al. (2021): (3, quantities)."""
    scores, ordered = _scores_and_order(values)
    low, middle, high = (ordered[:, round(level * (ordered.shape[1] - 1))] for level in (0.05, 0.5, 0.95))
    folded = normal_scores((values - middle).abs())
    tails = [effective_size((values <= bound).to(values.dtype)) for bound in (low, high)]
    return torch.stack(
        [effective_size(scores), torch.minimum(*tails), split_r_hat(scores).maximum(split_r_hat(folded))]
    )


def drift(values: Tensor) -> tuple[Tensor, Tensor]:
    """How far the chains moved together between their halves, and its error. R-hat barely sees this."""
    half = len(values) // 2
    return mean_and_error(values[half : 2 * half] - values[:half])


def errors_by_chance(quantities: int, chains: int) -> float:
    """How many of their errors the largest of so many drifts seldom reaches by chance.

    It is a quantile of Student's t, in a closed approximation that spares importing SciPy.
    """
    normal, degrees = NormalDist().inv_cdf(_FALSE_ALARMS / (2 * quantities)), max(chains, _FEWEST_CHAINS) - 1
    student = (degrees * math.expm1(normal**2 * (degrees - 1.5) / (degrees - 1) ** 2)) ** 0.5
    return max(_FEWEST_ERRORS, student)
