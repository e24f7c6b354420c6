"""Log densities and checks that models share, in forms that batch and compile well."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Multinomial

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.rows import Batch

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def normal_log_prob(value: Tensor, scale: float | Tensor = 1.0) -> Tensor:
    """Of a normal with mean zero, entry by entry."""
    if isinstance(scale, Tensor):
        return -0.5 * (value / scale).square() - (scale.log() + _LOG_ROOT_TWO_PI)
    return (-0.5 / scale**2) * value.square() - (math.log(scale) + _LOG_ROOT_TWO_PI)


def half_normal_log_prob(value: Tensor, scale: float = 1.0) -> Tensor:
    return normal_log_prob(value, scale) + math.log(2)


def log_sigmoid(value: Tensor) -> Tensor:
    """Written with `log`, which on a CPU is several times faster than the `log1p` in torch's own."""
    size = value.abs()
    return 0.5 * (value - size) - (1 + (-size).exp()).log()


def log_normal_cdf(value: Tensor) -> Tensor:
    """log Phi. `torch.special.log_ndtr` has no rule for `vmap` or the compiler, so it is far slower."""
    floor = -35.0 if value.dtype == torch.float64 else -12.0  # erfc underflows below these
    inside = torch.where(value > floor, value, floor)
    beyond = torch.where(value > floor, floor, value)
    tail = -0.5 * (beyond.square() - floor**2) - (beyond / floor).log()
    return (0.5 * torch.erfc(inside * -(0.5**0.5))).log() + tail


def as_observed(values: Tensor, distribution: Distribution, dtype: torch.dtype) -> Tensor:
    """Integers and booleans as floats: torch would spoil large counts in single precision, and refuse booleans."""
    if values.is_floating_point():
        return values
    inner: Any = distribution
    while hasattr(inner, "base_dist") or hasattr(inner, "component_distribution"):
        inner = getattr(inner, "base_dist", None) or inner.component_distribution
    # Any other distribution may use the values as indices.
    owner = next(
        each for each in type(inner).__mro__ if "log_prob" in vars(each)
    )  # the method may be patched
    if not owner.__module__.startswith(("torch.distributions.", "pyro.distributions.")):
        return values
    of_numbers = isinstance(inner, Multinomial) or not (inner.event_shape or isinstance(inner, Categorical))
    return values.to(dtype) if of_numbers else values


def require_positive(**values: float | None) -> None:
    """None stands for a default."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InclusiveVIError(f"{name} must be a positive number, not {value!r}.")


def require_finite(data: Batch, *names: str) -> None:
    for name in names:
        if name in data and not data[name].isfinite().all():
            entry = (~data[name].isfinite()).nonzero()[0].tolist()
            raise InclusiveVIError(
                f"'{name}' is missing or infinite at index {entry}. Drop or fill such rows."
            )


def require_binary(data: Batch, name: str = "y") -> None:
    if name in data and len(wrong := data[name][(data[name] != 0) & (data[name] != 1)]):
        raise InclusiveVIError(
            f"This model needs '{name}' to have two classes, 0 and 1, but it holds {wrong[0].item():g}. "
            "Check the target column, or use a model for numbers such as LinearRegression."
        )
