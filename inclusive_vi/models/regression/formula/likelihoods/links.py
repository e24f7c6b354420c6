"""Links. A likelihood is written for its usual link, and any other is a map from its eta to the usual one's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.modelling.densities import log_normal_cdf

_NEAR = 1e-7


class Link(NamedTuple):
    """
    Attributes:
        of_mean: The eta of a mean. None where it is near 0 for a chance of a half.
        bounds: Of the etas that give a possible mean. Beyond them `to_usual` is NaN, so a draw is rejected.
    """

    to_usual: Callable[[Tensor], Tensor] = lambda eta: eta
    of_mean: Callable[[Tensor], Tensor] | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)


def _cloglog(eta: Tensor) -> Tensor:
    rate = eta.exp()
    return (-(-rate).expm1()).log() + rate


def _cauchit(eta: Tensor) -> Tensor:
    one = torch.ones_like(eta)
    return (one.atan2(-eta) / one.atan2(eta)).log()


_ABOVE_ZERO = (_NEAR**2, math.inf)

# The first of each is the usual one.
OF_NUMBERS = {
    "identity": Link(),
    "log": Link(torch.exp, torch.log),
    "inverse": Link(torch.reciprocal, torch.reciprocal),
}
OF_POSITIVES = {
    "log": Link(),
    "identity": Link(torch.log, torch.positive, _ABOVE_ZERO),
    "sqrt": Link(lambda eta: 2 * eta.log(), torch.sqrt, _ABOVE_ZERO),
    "inverse": Link(lambda eta: -eta.log(), torch.reciprocal, _ABOVE_ZERO),
}
CUMULATIVE = {
    "logit": Link(),
    "probit": Link(lambda eta: log_normal_cdf(eta) - log_normal_cdf(-eta)),
    "cloglog": Link(_cloglog, bounds=(-80.0, 80.0)),
    "cauchit": Link(_cauchit),
}
OF_CHANCES = CUMULATIVE | {
    "log": Link(lambda eta: eta - (-eta.expm1()).log(), torch.log, (-math.inf, -_NEAR)),
    "identity": Link(lambda eta: eta.log() - (-eta).log1p(), torch.positive, (_NEAR, 1 - _NEAR)),
}
