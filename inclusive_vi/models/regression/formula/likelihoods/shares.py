"""Likelihoods of shares, and of successes among trials."""

from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods.base import Parameter
from inclusive_vi.models.regression.formula.likelihoods.classes import Bernoulli
from inclusive_vi.models.regression.formula.likelihoods.counts import NegativeBinomial
from inclusive_vi.models.regression.formula.priors import Prior


def _log_ways(successes: Tensor, failures: Tensor) -> Tensor:
    return (successes + failures + 1).lgamma() - (successes + 1).lgamma() - (failures + 1).lgamma()


def _log_beta(first: Tensor, second: Tensor) -> Tensor:
    return first.lgamma() + second.lgamma() - (first + second).lgamma()


def _shapes(eta: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    return precision * eta.sigmoid(), precision * (-eta).sigmoid()


class Binomial(Bernoulli):
    outcome = "successes"
    statement = "{y} ~ binomial(trials, p), with {link}(p) = eta"

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        trials, failures = data["trials"], data["trials"] - data["y"]
        return trials * log_sigmoid(eta) - failures * eta + _log_ways(data["y"], failures)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Binomial(data["trials"] + torch.zeros_like(eta), logits=eta)  # batched alike


class _Beta(distributions.Beta):
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """From the logs of two gammas. torch's own sampler cannot be batched."""
        shapes = torch.stack([self.concentration1, self.concentration0], -1)
        drawn = distributions.Gamma(shapes + 1, 1).sample(sample_shape)
        logs = drawn.log() + torch.rand_like(drawn).log() / shapes
        return (logs[..., 0] - logs[..., 1]).sigmoid()


class Beta(Bernoulli):
    outcome = "shares"
    statement = "{y} ~ beta(mean * precision, (1 - mean) * precision), with {link}(mean) = eta"
    parameters: ClassVar = {"precision": Parameter("positive", Prior("lognormal", (2.5, 2.5)), centre=2.5)}
    ratios: ClassVar = {"logit": "Odds ratio of the mean share", "log": "Ratio of means"}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        first, second = _shapes(eta, z["precision"])
        constant = z["precision"].lgamma() - first.lgamma() - second.lgamma()
        return (first - 1) * data["y"].log() + (second - 1) * (-data["y"]).log1p() + constant

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _Beta(*_shapes(eta, z["precision"]))

    def sharpness(self, z: Values) -> Tensor:
        return (1 + z["precision"]).sqrt()


class _BetaBinomial(Distribution):
    support = distributions.constraints.nonnegative_integer
    arg_constraints: ClassVar = {}

    def __init__(self, trials: Tensor, first: Tensor, second: Tensor) -> None:
        self.trials, self.first, self.second = trials, first, second
        super().__init__(first.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.trials * self.first / (self.first + self.second)

    @property
    def variance(self) -> Tensor:
        total = self.first + self.second
        return self.mean * self.second / total * (total + self.trials) / (total + 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        chance = _Beta(self.first, self.second).sample(sample_shape)
        return torch.binomial(self.trials.expand_as(chance), chance)

    def log_prob(self, value: Tensor) -> Tensor:
        failures, before = self.trials - value, _log_beta(self.first, self.second)
        return _log_beta(self.first + value, self.second + failures) - before + _log_ways(value, failures)


class BetaBinomial(Binomial):
    statement = (
        "{y} ~ binomial(trials, p), with p ~ beta(mean / dispersion, (1 - mean) / dispersion) for each row, and "
        "{link}(mean) = eta"
    )
    parameters = NegativeBinomial.parameters

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return self.distribution(eta, z, data).log_prob(data["y"])

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _BetaBinomial(data["trials"], *_shapes(eta, NegativeBinomial.shape(z)))
