"""The log evidence and its bounds, from importance weights."""

import math
from dataclasses import dataclass

from torch import Tensor

from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights

#: Estimates from weights with a heavier tail than this are not to be relied on.
PARETO_LIMIT = 0.7
_FEWEST_EFFECTIVE_DRAWS = 50
_ERRORS = 3.0  # the half-width of an interval, in standard errors


@dataclass(frozen=True)
class Evidence:
    """The log marginal likelihood, between the ELBO and the chi-square upper bound (CUBO).

    Attributes:
        estimate: Of log Z.
        standard_error: The Monte Carlo error of `estimate`.
        lower: The ELBO.
        upper: The CUBO. Its estimate is biased low, so it is a bound only if `upper_supported`.
        lower_error: The Monte Carlo error of `lower`.
        upper_error: The Monte Carlo error of `upper`.
        upper_supported: Whether the estimate is reliable, and the powered weights are even enough too.
        reliable: Whether `estimate` and its error can be believed.
        order: The power of the weights in the CUBO.
    """

    estimate: float
    standard_error: float
    lower: float
    upper: float
    lower_error: float
    upper_error: float
    upper_supported: bool
    reliable: bool
    order: float = 2.0

    def __post_init__(self) -> None:
        # Mass that the weights miss lowers the CUBO too. A failed check or a bridge to HMC draws can expose it.
        lowest = self.estimate - _ERRORS * math.hypot(self.standard_error, self.upper_error)
        if not self.reliable or self.upper < lowest:
            object.__setattr__(self, "upper_supported", False)

    @property
    def interval(self) -> tuple[float, float]:
        """Where log Z lies: around a reliable estimate, and otherwise anywhere above the ELBO."""
        if self.reliable:
            margin = _ERRORS * self.standard_error
            return self.estimate - margin, self.estimate + margin
        low = self.lower - _ERRORS * self.lower_error
        return -math.inf if math.isnan(low) else low, math.inf


#: For a fit whose evidence could not be estimated.
UNKNOWN = Evidence(math.nan, math.nan, math.nan, math.nan, math.nan, math.nan, False, False)


def importance_evidence(log_weights: Tensor, order: float = 2.0) -> Evidence:
    """From the log weights of independent draws, (draws,). `order` is the CUBO's."""
    weights = Weights(log_weights.double())
    powered = Weights(order * weights.log)
    lower = float(weights.log.mean())
    return Evidence(
        estimate=float(weights.log_mean),
        standard_error=float(weights.log_mean_error),
        lower=lower,
        upper=float(powered.log_mean) / order,
        lower_error=float(weights.log.std()) / len(log_weights) ** 0.5 if math.isfinite(lower) else 0.0,
        upper_error=float(powered.log_mean_error) / order,
        upper_supported=_can_be_averaged(powered),
        reliable=_can_be_averaged(weights),
        order=order,
    )


def _can_be_averaged(weights: Weights) -> bool:
    light_tailed = weights.nearly_flat or pareto_k(weights.log) < PARETO_LIMIT
    return bool(light_tailed and weights.effective_size > _FEWEST_EFFECTIVE_DRAWS)
