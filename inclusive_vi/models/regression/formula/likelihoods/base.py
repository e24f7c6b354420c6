"""How an outcome is distributed, given its linear predictor `eta` and the likelihood's own parameters in `z`."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods.links import Link
from inclusive_vi.models.regression.formula.priors import Prior

FAR = 1e3  # on the log scale, as good as infinite


class Parameter(NamedTuple):
    """One that is `in_units` of the outcome has its default prior on the scale of the outcome's sd.

    Where it has a formula, `centre` is that of its intercept's prior: a log, or for a probability a logit.
    """

    support: str
    default: Prior
    in_units: bool = False
    centre: float = 0.0


class Likelihood:
    """Its methods take the eta of the usual link. A parameter is one number, or one for each row.

    Attributes:
        outcome: What the outcome's column must hold.
        statement: The likelihood in words, for an outcome {y}, and the {link} or the {mean} that it gives.
        quadratic: Whether the log likelihood is quadratic in eta.
        ratios: By link, what the exponential of a slope is.
        log_tails: From (y, eta, z), the log chances of an outcome below y and above it. Censoring needs them.
    """

    outcome = "numbers"
    statement: str
    quadratic = False
    parameters: ClassVar[dict[str, Parameter]] = {}
    links: ClassVar[dict[str, Link]]
    ratios: ClassVar[dict[str, str]] = {"log": "Ratio of means"}
    log_tails: Callable[..., tuple[Tensor, Tensor]] | None = None

    def __init__(self, link: str | None = None) -> None:
        self.link = link or next(iter(self.links))

    def usual_eta(self, eta: Tensor, clamp: bool = False) -> Tensor:
        """`clamp` is for new rows, which unlike the training rows may lie beyond the link's bounds."""
        link = self.links[self.link]
        return link.to_usual(eta.clamp(*link.bounds) if clamp else eta)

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
