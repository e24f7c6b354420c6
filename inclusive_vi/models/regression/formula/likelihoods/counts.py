"""Likelihoods of counts."""

from typing import ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods import links
from inclusive_vi.models.regression.formula.likelihoods.base import Likelihood, Parameter
from inclusive_vi.models.regression.formula.priors import Prior
from inclusive_vi.models.regression.formula.weights import row_mean


class Poisson(Likelihood):
    outcome = "counts"
    statement = "{y} ~ poisson(mean), with {link}(mean) = eta"
    links = links.OF_POSITIVES
    ratios: ClassVar = {"log": "Rate ratio"}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        offset = data.get("offset", torch.zeros_like(data["y"]))
        exposure = row_mean((offset - offset.max()).exp(), data).log() + offset.max()
        return row_mean(data["y"], data).log() - exposure, torch.ones_like(exposure)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return data["y"] * eta - eta.exp() - (data["y"] + 1).lgamma()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Poisson(eta.exp())


class NegativeBinomial(Poisson):
    """By its dispersion, since for counts that are nearly Poisson the shape has no mean to report."""

    statement = "{y} ~ negative_binomial, with {link}(mean) = eta and variance mean + dispersion * mean^2"
    parameters: ClassVar = {"dispersion": Parameter("positive", Prior("half_cauchy", (1.0,)))}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        y, shape = data["y"], self.shape(z)
        odds, ways = eta - shape.log(), (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return ways + y * odds + (y + shape) * log_sigmoid(-odds)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        shape = self.shape(z)
        return distributions.NegativeBinomial(shape, logits=eta - shape.log())

    @staticmethod
    def shape(z: Values) -> Tensor:
        """Bounded, or the rounding of its lgamma would make false peaks."""
        return 1 / (z["dispersion"] + torch.finfo(z["dispersion"].dtype).eps ** 0.5)
