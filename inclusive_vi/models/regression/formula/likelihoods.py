"""How an outcome is distributed, given its linear predictor `eta` and the likelihood's own parameters in `z`."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_sigmoid, normal_log_prob
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.priors import Prior

_FAR = 1e3  # on the log scale, as good as infinite


class Parameter(NamedTuple):
    """One that is `in_units` of the outcome has its default prior on the scale of the outcome's sd."""

    support: str
    default: Prior
    in_units: bool = False


_SIGMA = Parameter("positive", Prior("exponential", (1.0,)), in_units=True)


class Likelihood:
    """
    Attributes:
        outcome: What the outcome's column must hold.
        statement: The likelihood in words, for an outcome {y}.
        quadratic: Whether the log likelihood is quadratic in eta.
    """

    outcome = "numbers"
    statement: str
    quadratic = False
    parameters: ClassVar[dict[str, Parameter]] = {}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        """The eta, less any offset, that fits the rows on the whole; and the size of a large change in it."""
        raise NotImplementedError

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        raise NotImplementedError

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        raise NotImplementedError

    def sharpness(self, z: Values) -> Tensor | float:
        """How the information that a row has on eta scales with the parameters: its square root."""
        return 1.0


class Normal(Likelihood):
    statement = "{y} ~ normal(eta, sigma)"
    quadratic = True
    parameters: ClassVar = {"sigma": _SIGMA}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        left = data["y"] - data.get("offset", 0.0)
        spread = left.std(correction=0)
        return left.mean(), spread.where(spread > 0, 1.0)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(data["y"] - eta, z["sigma"])

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Normal(eta, z["sigma"])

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
    statement = "{y} ~ student_t(nu, eta, sigma)"
    quadratic = False
    parameters: ClassVar = {"sigma": _SIGMA, "nu": Parameter("positive", Prior("gamma", (2.0, 0.1)))}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        half, width = (z["nu"] + 1) / 2, z["nu"] * z["sigma"].square()
        constant = half.lgamma() - (half - 0.5).lgamma() - 0.5 * (math.pi * width).log()
        return constant - half * (1 + (data["y"] - eta).square() / width).log()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return _CentredStudentT(z["nu"], eta, z["sigma"])


class Bernoulli(Likelihood):
    outcome = "two classes"
    statement = "{y} ~ bernoulli(p), with logit(p) = eta"

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        centre = -data["offset"].mean() if "offset" in data else data["x"].new_zeros(())
        return centre, torch.ones_like(centre)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return log_sigmoid(eta * (2 * data["y"] - 1))

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Bernoulli(logits=eta)


class Binomial(Bernoulli):
    outcome = "successes"
    statement = "{y} ~ binomial(trials, p), with logit(p) = eta"

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        trials, failures = data["trials"], data["trials"] - data["y"]
        ways = (trials + 1).lgamma() - (data["y"] + 1).lgamma() - (failures + 1).lgamma()
        return trials * log_sigmoid(eta) - failures * eta + ways

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Binomial(data["trials"] + torch.zeros_like(eta), logits=eta)  # batched alike


class Categorical(Bernoulli):
    """eta has a last axis, for each class but the first."""

    outcome = "classes"
    statement = "{y} ~ categorical(p), with log(p of a class / p of the first) = that class's eta"

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        logits = torch.nn.functional.pad(eta, (1, 0))
        return logits.gather(-1, data["y"].long()[:, None])[:, 0] - logits.logsumexp(-1)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Categorical(logits=torch.nn.functional.pad(eta, (1, 0)))


class Ordinal(Bernoulli):
    """`z["thresholds"]` are the cutpoints plus the intercept, which eta holds."""

    outcome = "ordered classes"
    statement = "{y} is ordinal, with logit(p of a class or a lower one) = its cutpoint - eta"

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        below, above, gap = (part.gather(0, data["y"].long()) for part in self._bounds(z))
        return log_sigmoid(above - eta) + log_sigmoid(eta - below) + gap

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        (below, above, gap), eta = self._bounds(z), eta[:, None]
        return distributions.Categorical(logits=log_sigmoid(above - eta) + log_sigmoid(eta - below) + gap)

    def _bounds(self, z: Values) -> tuple[Tensor, Tensor, Tensor]:
        below = torch.nn.functional.pad(z["thresholds"], (1, 0), value=-_FAR)
        above = torch.nn.functional.pad(z["thresholds"], (0, 1), value=_FAR)
        return below, above, (-(below - above).expm1()).log()


class Poisson(Likelihood):
    outcome = "counts"
    statement = "{y} ~ poisson(mean), with log(mean) = eta"

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        exposure = data.get("offset", torch.zeros_like(data["y"])).logsumexp(0)
        return data["y"].sum().log() - exposure, torch.ones_like(exposure)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return data["y"] * eta - eta.exp() - (data["y"] + 1).lgamma()

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Poisson(eta.exp())


class NegativeBinomial(Poisson):
    """By its dispersion, since for counts that are nearly Poisson the shape has no mean to report."""

    statement = "{y} ~ negative_binomial, with log(mean) = eta and variance mean + dispersion * mean^2"
    parameters: ClassVar = {"dispersion": Parameter("positive", Prior("half_cauchy", (1.0,)))}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        y, shape = data["y"], self._shape(z)
        odds, ways = eta - shape.log(), (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
        return ways + y * odds + (y + shape) * log_sigmoid(-odds)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        shape = self._shape(z)
        return distributions.NegativeBinomial(shape, logits=eta - shape.log())

    def _shape(self, z: Values) -> Tensor:
        """Bounded, or the rounding of its lgamma would make false peaks."""
        return 1 / (z["dispersion"] + torch.finfo(z["dispersion"].dtype).eps ** 0.5)


class Gamma(Poisson):
    outcome = "positive"
    statement = "{y} ~ gamma(mean, shape), with log(mean) = eta and variance mean^2 / shape"
    parameters: ClassVar = {"shape": Parameter("positive", Prior("lognormal", (1.0, 2.5)))}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        shape, log_y = z["shape"], data["y"].log()
        ratio = log_y - eta
        return shape * (ratio - ratio.exp()) + (shape * shape.log() - shape.lgamma()) - log_y

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Gamma(z["shape"], z["shape"] * (-eta).exp())

    def sharpness(self, z: Values) -> Tensor:
        return z["shape"].sqrt()


class ZeroInflated(Poisson):
    """Zero with the chance `zero_share`, and otherwise a count."""

    counts: Likelihood = Poisson()
    statement = f"{counts.statement}, but for an extra zero_share of zeros"
    parameters: ClassVar = {"zero_share": Parameter("probability", Prior("beta", (1.0, 1.0)))}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        counted, extra = (
            (-z["zero_share"]).log1p() + self.counts.log_prob(eta, z, data),
            z["zero_share"].log(),
        )
        return torch.where(data["y"] == 0, extra - log_sigmoid(extra - counted), counted)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        shares = torch.stack([z["zero_share"], 1 - z["zero_share"]]).expand(len(eta), 2)
        both = self.counts.distribution(torch.stack([torch.full_like(eta, -_FAR), eta], -1), z, data)
        return distributions.MixtureSameFamily(distributions.Categorical(shares), both)


class ZeroInflatedNegativeBinomial(ZeroInflated):
    counts = NegativeBinomial()
    statement = f"{counts.statement}, but for an extra zero_share of zeros"
    parameters: ClassVar = counts.parameters | ZeroInflated.parameters


LIKELIHOODS: dict[str, Likelihood] = {
    "normal": Normal(),
    "student_t": StudentT(),
    "bernoulli": Bernoulli(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "zero_inflated_poisson": ZeroInflated(),
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial(),
    "gamma": Gamma(),
    "categorical": Categorical(),
    "ordinal": Ordinal(),
}
