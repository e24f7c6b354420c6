"""The likelihoods of a formula, by name."""

from inclusive_vi.models.regression.formula.likelihoods import (
    classes,
    counts,
    measurements,
    positives,
    shares,
    zeros,
)
from inclusive_vi.models.regression.formula.likelihoods.base import Likelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "normal": measurements.Normal,
    "student_t": measurements.StudentT,
    "bernoulli": classes.Bernoulli,
    "binomial": shares.Binomial,
    "beta_binomial": shares.BetaBinomial,
    "beta": shares.Beta,
    "poisson": counts.Poisson,
    "negative_binomial": counts.NegativeBinomial,
    "zero_inflated_poisson": zeros.ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": zeros.ZeroInflatedNegativeBinomial,
    "hurdle_poisson": zeros.HurdlePoisson,
    "hurdle_negative_binomial": zeros.HurdleNegativeBinomial,
    "hurdle_gamma": zeros.HurdleGamma,
    "hurdle_lognormal": zeros.HurdleLogNormal,
    "gamma": positives.Gamma,
    "lognormal": positives.LogNormal,
    "weibull": positives.Weibull,
    "categorical": classes.Categorical,
    "ordinal": classes.Ordinal,
}
