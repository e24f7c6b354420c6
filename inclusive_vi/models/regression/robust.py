"""Linear regression with Student-t noise (Jankowiak and Phan, 2022, section 7.6)."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT, constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Statement
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.generalised_linear import LinearRegression

FEWEST_DEGREES = 2.0  # so that the noise has a variance
_DEGREES_RATE = 0.1


def student_log_prob(value: Tensor, degrees: Tensor, scale: Tensor | float) -> Tensor:
    """Of a Student-t centred on zero, entry by entry."""
    spread, power = degrees * scale**2, (degrees + 1) / 2
    constant = power.lgamma() - (degrees / 2).lgamma() - 0.5 * (math.pi * spread).log()
    return constant - power * (value.square() / spread).log1p()


class FiniteStudentT(StudentT):
    """For more than two degrees of freedom. The parent's moments use masks, which `vmap` cannot batch."""

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def variance(self) -> Tensor:
        return self.scale.square() * self.df / (self.df - 2)


class RobustRegression(LinearRegression):
    """y ~ StudentT(nu, x beta, sigma), which outliers do not drag.

    Args:
        prior_scale: The prior sd of each coefficient, and the scale of sigma's half-normal prior. By default
            10 times the target's root mean square.
        intercept: Whether to add one.
        degrees_of_freedom: A known nu, above 2. By default nu is a latent, with nu - 2 ~ Gamma(2, 0.1).
        scale_mixture: Write the same model with a latent `precision` ~ Gamma(nu / 2, nu / 2) for each row,
            and y ~ N(x beta, sigma^2 / precision). It is then fitted by SemiDAIS.
    """

    def __init__(
        self,
        *,
        prior_scale: float | None = None,
        intercept: bool = True,
        degrees_of_freedom: float | None = None,
        scale_mixture: bool = False,
    ) -> None:
        super().__init__(prior_scale=prior_scale, intercept=intercept)
        if degrees_of_freedom is not None and not FEWEST_DEGREES < degrees_of_freedom < math.inf:
            raise InclusiveVIError(
                f"degrees_of_freedom must be a number above 2, not {degrees_of_freedom!r}."
            )
        self.degrees_of_freedom, self.scale_mixture = degrees_of_freedom, scale_mixture

    def latents(self, schema: Schema) -> dict[str, Latent]:
        latents = super().latents(schema)
        if self.degrees_of_freedom is None:
            latents["nu"] = Latent(support=constraints.greater_than(FEWEST_DEGREES))
        if self.scale_mixture:
            latents["precision"] = Latent(support=constraints.positive, per_row=True)
        return latents

    def degrees(self, z: Values) -> Tensor:
        return (
            z["nu"]
            if self.degrees_of_freedom is None
            else torch.full_like(self.scale, self.degrees_of_freedom)
        )

    def log_prior(self, z: Values) -> Tensor:
        if self.degrees_of_freedom is not None:
            return super().log_prior(z)
        excess = z["nu"] - FEWEST_DEGREES
        return super().log_prior(z) + (_DEGREES_RATE**2 * excess).log() - _DEGREES_RATE * excess

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        half, precision = self.degrees(z) / 2, z["precision"]
        return half * half.log() - half.lgamma() + (half - 1) * precision.log() - half * precision

    def predictive(self, z: Values, data: Batch) -> Distribution:
        if self.scale_mixture:
            return Normal(self.linear_predictor(z, data), z["sigma"] * z["precision"].rsqrt())
        return FiniteStudentT(self.degrees(z), self.linear_predictor(z, data), z["sigma"])

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        residual = data["y"] - self.linear_predictor(z, data)
        if self.scale_mixture:
            return normal_log_prob(residual, z["sigma"] * z["precision"].rsqrt())
        return student_log_prob(residual, self.degrees(z), z["sigma"])

    def _statement(self, schema: Schema) -> Statement:
        priors, nu = super()._statement(schema).priors, self.degrees_of_freedom or "nu"
        if self.degrees_of_freedom is None:
            priors[f"nu - {FEWEST_DEGREES:g}"] = f"Gamma(2, rate {_DEGREES_RATE})"
        return Statement(f"y ~ StudentT({nu}, x beta, sigma)", priors)
