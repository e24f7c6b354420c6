"""Likelihoods of numbers above zero, such as costs and times."""

from typing import ClassVar

from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods import links
from inclusive_vi.models.regression.formula.likelihoods.base import Likelihood, Parameter
from inclusive_vi.models.regression.formula.likelihoods.counts import Poisson
from inclusive_vi.models.regression.formula.likelihoods.measurements import Normal
from inclusive_vi.models.regression.formula.priors import Prior


class Gamma(Poisson):
    outcome = "positive"
    statement = "{y} ~ gamma(mean, shape), with {link}(mean) = eta and variance mean^2 / shape"
    parameters: ClassVar = {"shape": Parameter("positive", Prior("lognormal", (1.0, 2.5)), centre=1.0)}
    ratios = Likelihood.ratios

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        shape, log_y = z["shape"], data["y"].log()
        ratio = log_y - eta
        return shape * (ratio - ratio.exp()) + (shape * shape.log() - shape.lgamma()) - log_y

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Gamma(z["shape"], z["shape"] * (-eta).exp())

    def sharpness(self, z: Values) -> Tensor:
        return z["shape"].sqrt()


class Weibull(Gamma):
    statement = "{y} ~ weibull(shape, scale), with {link}(mean) = eta and scale = mean / Gamma(1 + 1 / shape)"
    parameters: ClassVar = {"shape": Parameter("positive", Prior("lognormal", (0.5, 1.5)), centre=0.5)}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        log_hazard = self._log_cumulative_hazard(data["y"], eta, z)
        return log_hazard - log_hazard.exp() + z["shape"].log() - data["y"].log()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Weibull(self._log_scale(eta, z).exp(), z["shape"])

    def log_tails(self, y: Tensor, eta: Tensor, z: Values) -> tuple[Tensor, Tensor]:
        log_hazard = self._log_cumulative_hazard(y, eta, z)
        bounded = log_hazard.clamp_min(-30.0)  # below that, the chance is the hazard
        return (-(-bounded.exp()).expm1()).log() + (log_hazard - bounded), -log_hazard.exp()

    def sharpness(self, z: Values) -> Tensor:
        return z["shape"]

    def _log_scale(self, eta: Tensor, z: Values) -> Tensor:
        return eta - (1 + 1 / z["shape"]).lgamma()

    def _log_cumulative_hazard(self, y: Tensor, eta: Tensor, z: Values) -> Tensor:
        return z["shape"] * (y.log() - self._log_scale(eta, z))


class LogNormal(Normal):
    outcome = "positive"
    statement = "log({y}) ~ normal(eta, sigma)"
    links: ClassVar = {"log": links.Link()}
    ratios: ClassVar = {"log": "Ratio of medians"}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        return super().typical(data | {"y": data["y"].log()})

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(data["y"].log() - eta, z["sigma"]) - data["y"].log()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.LogNormal(eta, z["sigma"])

    def log_tails(self, y: Tensor, eta: Tensor, z: Values) -> tuple[Tensor, Tensor]:
        return super().log_tails(y.log(), eta, z)
