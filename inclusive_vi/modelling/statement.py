"""A model in words, for the report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Statement:
    """What `Model._statement` gives, in the units of the model's summary.

    Attributes:
        likelihood: Such as "y ~ Normal(x beta, sigma)".
        priors: By the name of what each is on, such as {"sigma": "HalfNormal(2.5)"}.
    """

    likelihood: str
    priors: dict[str, str]
