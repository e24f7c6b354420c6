"""Likelihoods with a share of zeros: beside those of a count, or, behind a hurdle, as the only ones."""

from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods.base import Likelihood, Parameter
from inclusive_vi.models.regression.formula.likelihoods.counts import NegativeBinomial, Poisson
from inclusive_vi.models.regression.formula.likelihoods.positives import Gamma, LogNormal
from inclusive_vi.models.regression.formula.priors import Prior

_ZERO_SHARE = {"zero_share": Parameter("probability", Prior("beta", (1.0, 1.0)))}


class _WithZeros(Distribution):
    """Zero with the chance `share`, and otherwise `rest`. With `kept`, its chance above zero, it is cut off there."""

    support = distributions.constraints.nonnegative
    arg_constraints: ClassVar = {}

    def __init__(self, share: Tensor, rest: Distribution, kept: Tensor | None = None) -> None:
        self.share, self.rest, self.kept = share, rest, kept
        self.weight = 1 - share if kept is None else (1 - share) / kept
        super().__init__(rest.batch_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.weight * self.rest.mean

    @property
    def variance(self) -> Tensor:
        return self.weight * (self.rest.variance + (1 - self.weight) * self.rest.mean.square())

    def sample(self, sample_shape: Any = ()) -> Tensor:
        drawn = self.rest.sample(sample_shape)
        if self.kept is not None:
            drawn = _count_above_zero(self.rest, -(-self.kept * torch.rand_like(drawn)).log1p())
        return drawn * (torch.rand_like(drawn) >= self.share)

    def log_prob(self, value: Tensor) -> Tensor:
        zero, inflated = value == 0, self.kept is None and getattr(self.rest.support, "is_discrete", False)
        rest = self.weight.log() + self.rest.log_prob(value if inflated else value + zero)
        return torch.where(zero, (self.share + inflated * rest.exp()).log(), rest)


def _count_above_zero(counts: Distribution, hazard: Tensor) -> Tensor:
    """As the events of a process in one unit of time: the first, which comes at this `hazard`, and those after it."""
    if not isinstance(counts, distributions.NegativeBinomial):
        return 1 + torch.poisson((counts.mean - hazard).clamp_min(0))
    shape, inverse_scale = counts.total_count, (-counts.logits).exp()
    time = inverse_scale * (hazard / shape).expm1()
    rate = distributions.Gamma(shape + 1, inverse_scale + time).sample()
    return 1 + torch.poisson(rate * (1 - time).clamp_min(0))


class ZeroInflated(Likelihood):
    """Zero with the chance `zero_share`, and otherwise as `rest`. A subclass names that."""

    rest: Likelihood
    outcome = "counts"
    zeros = ", but for an extra zero_share of zeros"

    def __init_subclass__(cls) -> None:
        if rest := getattr(cls, "rest", None):
            cls.statement, cls.parameters = rest.statement + cls.zeros, rest.parameters | _ZERO_SHARE
            cls.links, cls.ratios = rest.links, {"log": f"{rest.ratios['log']}, apart from the zero_share"}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        return self.rest.typical(data)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        counted, extra = (-z["zero_share"]).log1p() + self.rest.log_prob(eta, z, data), z["zero_share"].log()
        return torch.where(data["y"] == 0, extra - log_sigmoid(extra - counted), counted)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _WithZeros(z["zero_share"], self.rest.distribution(eta, z, data))


class Hurdle(ZeroInflated):
    zeros = ", given that it is above 0; it is 0 with the chance zero_share"

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        return self.rest.typical({name: values[data["y"] > 0] for name, values in data.items()})

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        zero = data["y"] == 0
        above = (-z["zero_share"]).log1p() + self.rest.log_prob(eta, z, {"y": data["y"] + zero})
        kept = self._kept(eta, z)
        return torch.where(zero, z["zero_share"].log(), above if kept is None else above - kept.log())

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _WithZeros(z["zero_share"], self.rest.distribution(eta, z, data), self._kept(eta, z))

    def sharpness(self, z: Values) -> Tensor | float:
        return self.rest.sharpness(z)

    def _kept(self, eta: Tensor, z: Values) -> Tensor | None:
        if self.outcome != "counts":
            return None
        if "dispersion" not in z:
            return -(-eta.exp()).expm1()
        shape = NegativeBinomial.shape(z)
        return -(-shape * (eta.exp() / shape).log1p()).expm1()


class ZeroInflatedPoisson(ZeroInflated):
    rest = Poisson()


class ZeroInflatedNegativeBinomial(ZeroInflated):
    rest = NegativeBinomial()


class HurdlePoisson(Hurdle):
    rest = Poisson()


class HurdleNegativeBinomial(Hurdle):
    rest = NegativeBinomial()


class HurdleGamma(Hurdle):
    rest, outcome = Gamma(), "positive or zero"


class HurdleLogNormal(Hurdle):
    rest, outcome = LogNormal(), "positive or zero"
