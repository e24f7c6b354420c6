"""How well many Markov chains have mixed. Values have shape (steps, chains, quantities).

With dozens of independent chains, the scatter between their means gives a Monte Carlo error directly,
whatever the autocorrelation within them.
"""

import math
from statistics import NormalDist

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
