"""Priors written as text, such as "normal(0, 5)", so that a config or a stored file can hold them."""

import copy
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, constraints

from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.modelling.densities import normal_log_prob

#: The arguments of each family. All but a location must be positive.
_REAL = {
    "normal": ("location", "scale"),
    "student_t": ("df", "location", "scale"),
    "cauchy": ("location", "scale"),
    "laplace": ("location", "scale"),
}
_POSITIVE = {
    "exponential": ("rate",),
    "half_normal": ("scale",),
    "half_student_t": ("df", "scale"),
    "half_cauchy": ("scale",),
    "gamma": ("shape", "rate"),
    "inverse_gamma": ("shape", "scale"),
    "lognormal": ("location", "scale"),
}
_SUITABLE: dict[str, Mapping[str, tuple[str, ...]]] = {
    "real": _REAL,
    "positive": _POSITIVE | _REAL,
    "probability": {"beta": ("a", "b")},
    "correlation": {"lkj": ("concentration",)},
}
_ARGUMENTS = {name: arguments for families in _SUITABLE.values() for name, arguments in families.items()}
_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*")


@dataclass(frozen=True)
class Prior:
    """`truncated` keeps the part above zero of a family that covers the real line. A user set a `chosen` one."""

    family: str
    arguments: tuple[float, ...]
    truncated: bool = False
    remark: str = ""
    chosen: bool = False

    def __str__(self) -> str:
        text = f"{self.family}({', '.join(f'{value:.4g}' for value in self.arguments)})"
        return text + ", above 0" * self.truncated + f", {self.remark}" * bool(self.remark)

    @property
    def support(self) -> constraints.Constraint:
        if self.family == "beta":
            return constraints.unit_interval
        return constraints.positive if self.truncated or self.family in _POSITIVE else constraints.real

    def __getitem__(self, name: str) -> float:
        named = dict(zip(_ARGUMENTS[self.family], self.arguments, strict=True))
        return ({"location": 0.0, "df": 1.0} | named)[name]

    def scaled(self, unit: float) -> "Prior":
        """The prior of `unit` times the quantity, for a family that has no location."""
        *others, last = self.arguments
        return Prior(
            self.family, (*others, last / unit if "rate" in _ARGUMENTS[self.family] else last * unit)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        """Entry by entry. For "lkj", of a correlation matrix's Cholesky factor."""
        first, last = self.arguments[0], self.arguments[-1]
        match self.family:
            case "exponential":
                return math.log(first) - first * value
            case "gamma":
                return (
                    (first - 1) * value.log() - last * value + (first * math.log(last) - math.lgamma(first))
                )
            case "inverse_gamma":
                return (
                    -(first + 1) * value.log() - last / value + (first * math.log(last) - math.lgamma(first))
                )
            case "lognormal":
                return normal_log_prob(value.log() - first, last) - value.log()
            case "beta":
                return (first - 1) * value.log() + (last - 1) * (-value).log1p() - _log_beta(first, last)
            case "lkj":
                return _lkj_log_prob(value, first)
        standard = (value - self["location"]) / self["scale"]
        constant = -math.log(self["scale"] * self.mass)
        if self.family.endswith("normal"):
            return normal_log_prob(standard) + constant
        if self.family == "laplace":
            return constant - math.log(2) - standard.abs()
        df = self["df"]
        constant -= 0.5 * math.log(df) + _log_beta(0.5, df / 2)
        return constant - (df + 1) / 2 * (standard.square() / df).log1p()

    def sample(self, shape: tuple[int, ...]) -> Tensor:
        """In double precision, from torch's global generator. For "lkj", the last two axes are a factor's."""
        from scipy import stats

        first, last = self.arguments[0], self.arguments[-1]
        if self.family == "lkj":
            return _lkj_sample(shape, first)
        quantile = {
            "exponential": lambda: stats.expon(scale=1 / first),
            "gamma": lambda: stats.gamma(first, scale=1 / last),
            "inverse_gamma": lambda: stats.invgamma(first, scale=last),
            "lognormal": lambda: stats.lognorm(last, scale=math.exp(first)),
            "beta": lambda: stats.beta(first, last),
            "laplace": lambda: stats.laplace(first, last),
            "normal": lambda: stats.norm(self["location"], last),
        }.get(self.family.removeprefix("half_"), lambda: stats.t(self["df"], self["location"], last))().isf
        return torch.from_numpy(quantile(self.mass * torch.rand(shape, dtype=torch.float64).numpy()))

    @property
    def mass(self) -> float:
        """The share of a location-scale family that is kept."""
        if not self.truncated:
            return 0.5 if self.family.startswith("half_") else 1.0
        from scipy.special import ndtr, stdtr

        reach = self["location"] / self["scale"]
        if self.family == "laplace":
            return 0.5 - math.copysign(0.5, reach) * math.expm1(-abs(reach))
        return float(ndtr(reach) if self.family == "normal" else stdtr(self["df"], reach))


def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


def _lkj_log_prob(factor: Tensor, concentration: float) -> Tensor:
    """Row k of the factor is a point in the k-ball, with a density that is a power of its diagonal entry."""
    size, logs, total = len(factor), factor.diagonal().log(), []
    for row in range(1, size):
        half = concentration + (size - row - 3) / 2  # the power of 1 - |point|^2
        log_volume = row / 2 * math.log(math.pi) + math.lgamma(half + 1) - math.lgamma(half + 1 + row / 2)
        total.append(2 * half * logs[row] - log_volume)
    return torch.stack(total).sum()


def _lkj_sample(shape: tuple[int, ...], concentration: float) -> Tensor:
    """By the same points. The draws of torch's LKJCholesky do not follow its density beyond two columns."""
    rows = torch.arange(shape[-1], dtype=torch.float64)
    squares = Beta(rows.clamp_min(1) / 2, concentration + (shape[-1] - rows - 1) / 2).sample(shape[:-2]) * (
        rows > 0
    )
    directions = torch.nn.functional.normalize(torch.randn(shape, dtype=torch.float64).tril(-1), dim=-1)
    return squares.sqrt()[..., None] * directions + (1 - squares).sqrt().diag_embed()


def read_prior(name: str, text: Any) -> Prior:
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if call is None:
        raise InclusiveVIError(
            f"The prior of '{name}' must be text such as 'normal(0, 5)', not {text!r}. Inside YAML's braces, put "
            "it in quotes."
        )
    spellings = {family.replace("_", ""): family for family in _ARGUMENTS}
    family = spellings.get(call[1].lower().replace("_", ""))
    if family is None:
        raise InclusiveVIError(f"Unknown prior '{call[1]}' for '{name}'. {suggest(call[1], _ARGUMENTS)}")
    wanted = _ARGUMENTS[family]
    try:
        values = dict(zip(wanted, map(float, call[2].split(",")), strict=True))
    except ValueError:
        values = {}
    if not values or not all(math.isfinite(v) and (v > 0 or key == "location") for key, v in values.items()):
        raise InclusiveVIError(
            f"Cannot read the prior {text} of '{name}'. Write {family}({', '.join(wanted)}) with numbers, all "
            "positive but a location."
        )
    return Prior(family, tuple(values.values()))


class ChosenPriors:
    """The priors that the user set. It notes what is asked for, so that a name that fits nothing is refused."""

    def __init__(self, texts: Mapping[str, Any]) -> None:
        self.given = {_key(str(name)): (str(name), read_prior(name, text)) for name, text in texts.items()}
        self.asked: dict[str, str] = {}
        self.scope = ""

    def within(self, prefix: str) -> "ChosenPriors":
        """For a predictor on another scale than the outcome's, which takes only names that have its prefix."""
        inner = copy.copy(self)
        inner.scope = prefix
        return inner

    def find(self, support: str, *names: str) -> Prior | None:
        """Under the first of these names that has one."""
        names = tuple(name if self.scope in name else self.scope + name for name in names)
        self.asked |= {_key(name): name for name in names}
        name, prior = next((self.given[_key(name)] for name in names if _key(name) in self.given), ("", None))
        if prior is None:
            return None
        if prior.family not in _SUITABLE[support]:
            raise InclusiveVIError(
                f"'{name}' cannot have the prior {prior}. Use {', '.join(_SUITABLE[support])}."
            )
        prior = Prior(
            prior.family, prior.arguments, support == "positive" and prior.family in _REAL, chosen=True
        )
        if not prior.mass > 0:
            raise InclusiveVIError(f"'{name}' is positive, but its prior has no mass above 0.")
        return prior

    def take(self, support: str, name: str) -> Prior | None:
        """For a parameter that keeps its name to itself, even from a column that has it too."""
        prior = self.find(support, name)
        self.given.pop(name, None)
        return prior

    def refuse_unused(self) -> None:
        for key, (name, _) in self.given.items():
            if key not in self.asked:
                raise InclusiveVIError(
                    f"A prior is set for '{name}', which this model does not have. {suggest(name, self.asked.values())}"
                )


def _key(name: str) -> str:
    """The same for (1 | county) and intercept|county, and for Intercept and intercept."""
    key = re.sub(r"[\s`]", "", name)
    key = re.sub(r"^\((.*\|.*)\)$", r"\1", key)
    return re.sub(r"(^|[\[~])(1|Intercept)(?=$|[|\]])", r"\1intercept", key)
