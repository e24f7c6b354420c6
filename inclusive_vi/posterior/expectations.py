"""Posterior expectations with their Monte Carlo errors."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.models.latent import Values
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.chains import Chains


class Expectation(NamedTuple):
    value: Tensor
    standard_error: Tensor


def latent_means(chains: Chains, approximation: Approximation) -> Expectation:
    """One for each of `space.names`."""
    return Expectation(*mean_and_error(approximation.target.space.flatten(chains.draws)))


def expect(function: Callable[[Values], Tensor], chains: Chains, approximation: Approximation) -> Expectation:
    target, draws = approximation.target, chains.draws
    values = target.map(function, target.space.constrain(draws), draws.shape[:-1])
    return Expectation(*mean_and_error(values.to(draws.dtype)))
