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


def still_holds(model: object, method: str) -> bool:
    """Whether what `method` says of the model can be believed: no subclass has changed the model since."""
    classes = type(model).__mro__
    owner = next(each for each in classes if method in vars(each))
    later = (name for each in classes[: classes.index(owner)] for name in vars(each))
    return not any(callable(getattr(owner, name, None)) for name in later if not name.startswith("__"))
