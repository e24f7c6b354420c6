"""Likelihoods of numbers that may have either sign."""

import math
from typing import ClassVar

from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_normal_cdf, normal_log_prob
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods import links
from inclusive_vi.models.regression.formula.likelihoods.base import Likelihood, Parameter
from inclusive_vi.models.regression.formula.priors import Prior
from inclusive_vi.models.regression.formula.weights import row_mean, row_sd

_SIGMA = Parameter("positive", Prior("exponential", (1.0,)), in_units=True)


class Normal(Likelihood):
    statement = "{y} ~ normal({mean}, sigma)"
    quadratic = True
    parameters: ClassVar = {"sigma": _SIGMA}
    links = links.OF_NUMBERS

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        left = data["y"] - data.get("offset", 0.0)
        spread = row_sd(left, data)
        return row_mean(left, data), spread.where(spread > 0, 1.0)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(data["y"] - eta, z["sigma"])

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Normal(eta, z["sigma"])

    def log_tails(self, y: Tensor, eta: Tensor, z: Values) -> tuple[Tensor, Tensor]:
        standard = (y - eta) / z["sigma"]
        return log_normal_cdf(standard), log_normal_cdf(-standard)

    def sharpness(self, z: Values) -> Tensor:
        return 1 / z["sigma"]


class _CentredStudentT(distributions.StudentT):
    """One draw with nu below 1 would leave every prediction without a mean."""

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.scale.square() * self.df / (self.df - 2).clamp_min(0)


class StudentT(Normal):
    statement = "{y} ~ student_t(nu, {mean}, sigma)"
    quadratic = False
    log_tails = None  # type: ignore[assignment]
    parameters: ClassVar = {
        "sigma": _SIGMA,
        "nu": Parameter("positive", Prior("gamma", (2.0, 0.1)), centre=2.5),
    }

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        half, width = (z["nu"] + 1) / 2, z["nu"] * z["sigma"].square()
        constant = half.lgamma() - (half - 0.5).lgamma() - 0.5 * (math.pi * width).log()
        return constant - half * (1 + (data["y"] - eta).square() / width).log()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _CentredStudentT(z["nu"], eta, z["sigma"])
