"""What one `pyro.sample` statement means: a latent's shape and support, and a term of the density."""

import math
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    Distribution,
    TransformedDistribution,
    constraints,
)

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import as_observed
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.supports import ordered, positive_ordered

_BOUNDS = ("lower_bound", "upper_bound")
_ANGLES = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
#: Pyro's own supports that one of ours matches. Only ours can be stored.
_EQUIVALENTS = {
    dist.constraints.ordered_vector: ordered,
    dist.constraints.positive_ordered_vector: positive_ordered,
    dist.constraints.softplus_positive: constraints.positive,
}


@dataclass
class Site:
    """`mask` is True where the site counts, over its batch axes; None if it counts everywhere."""

    name: str
    distribution: Distribution
    value: Tensor
    scale: Tensor | float
    mask: Tensor | bool | None

    @classmethod
    def of(cls, message: dict[str, Any]) -> "Site":
        distribution, mask = message["fn"], message["mask"]
        while isinstance(distribution, dist.MaskedDistribution):
            mask = distribution._mask if mask is None else mask & distribution._mask
            distribution = distribution.base_dist
        value = torch.as_tensor(message["value"])
        return cls(message["name"], distribution, value, message["scale"], None if mask is True else mask)

    @property
    def deterministic(self) -> bool:
        return is_point_mass(self.distribution)

    @property
    def factor(self) -> bool:
        return isinstance(self.distribution, dist.Unit)

    def over_events(self, mask: Tensor | bool) -> Tensor:
        """A mask that lines up with `value`."""
        mask = torch.as_tensor(mask, device=self.value.device)
        return mask.reshape(mask.shape + (1,) * len(self.distribution.event_shape))

    def log_prob(self, *, observed: bool, masked: bool = True) -> Tensor:
        """The terms as Pyro weighs them. With `masked` off, masked entries keep their plain density."""
        mask, value = self.mask, self.value
        if masked and mask is False:
            return value.new_zeros(())
        if observed and mask is not None and value.is_floating_point():
            # NaN stands for a missing cell, and would reach the gradient through any later mask.
            filler = 0.0 if _entry_support(self.distribution).is_discrete else 0.5
            value = torch.where(value.isnan() & ~self.over_events(mask), filler, value)
        plain = self.distribution.log_prob(as_observed(value, self.distribution, torch.float64))
        terms = plain if isinstance(self.scale, float) and self.scale == 1.0 else plain * self.scale
        if mask is None:
            return terms
        return torch.where(torch.as_tensor(mask, device=value.device), terms, 0.0 if masked else plain)


def _innermost(distribution: Distribution) -> Distribution:
    while isinstance(distribution, torch.distributions.Independent | dist.MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def _entry_support(distribution: Distribution) -> Any:
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return (_moved_support(_innermost(distribution)) or support) if support is constraints.real else support


def _moved_support(distribution: Distribution) -> constraints.Constraint | None:
    """Of a bounded distribution that is shifted or scaled, which torch declares to be the whole line."""
    if type(distribution) not in (TransformedDistribution, dist.TransformedDistribution):
        return None
    base, transforms = _entry_support(distribution.base_dist), distribution.transforms  # type: ignore[attr-defined]
    if not (_has_bounds(base) and all(isinstance(transform, AffineTransform) for transform in transforms)):
        return None
    ends = getattr(base, "lower_bound", -math.inf), getattr(base, "upper_bound", math.inf)
    first, second = (ComposeTransform(transforms)(torch.as_tensor(end)) for end in ends)
    return constraints.interval(torch.minimum(first, second), torch.maximum(first, second))


def _has_bounds(support: constraints.Constraint) -> bool:
    return any(hasattr(support, bound) for bound in _BOUNDS)


def is_point_mass(distribution: Distribution) -> bool:
    return isinstance(_innermost(distribution), dist.Delta)


def shape_of(message: dict[str, Any]) -> tuple[int, ...]:
    draws = message["args"][0] if message["args"] else message["kwargs"].get("sample_shape", ())
    return (*draws, *message["fn"].batch_shape, *message["fn"].event_shape)


def bounds_of(distribution: Distribution) -> list[Tensor]:
    support = _entry_support(distribution)
    support = getattr(support, "base_constraint", support)  # of a mixture's components
    return [torch.as_tensor(getattr(support, name)).double() for name in _BOUNDS if hasattr(support, name)]


def latent_of(message: dict[str, Any]) -> Latent:
    name, distribution = message["name"], message["fn"]
    support, kind = _entry_support(distribution), type(_innermost(distribution)).__name__
    if support.is_discrete:
        raise InclusiveVIError(
            f"The Pyro site '{name}' is a discrete latent ({kind}), and from_pyro fits only continuous "
            "ones. If it is data, pass it so that obs= is set; otherwise sum it out, as "
            "dist.MixtureSameFamily does."
        )
    if isinstance(_innermost(distribution), _ANGLES):  # declared on the whole line, where it is improper
        return Latent(shape_of(message), constraints.interval(-math.pi, math.pi))
    bounds = [bound.detach().clone() for bound in bounds_of(distribution)]
    limits = [float(bound.min()) if bound.min() == bound.max() else bound for bound in bounds]
    if hasattr(support, "base_constraint") and all(isinstance(limit, float) for limit in limits):
        support = support.base_constraint
    if support in _EQUIVALENTS:
        return Latent(shape_of(message), _EQUIVALENTS[support])
    return Latent(shape_of(message), _with_limits(support, limits) if _has_bounds(support) else support)


def _with_limits(support: constraints.Constraint, limits: list[Any]) -> constraints.Constraint:
    if len(limits) == 2 and torch.as_tensor(limits[1]).isinf().all():
        return constraints.greater_than(limits[0])
    if len(limits) == 2 and torch.as_tensor(limits[0]).isinf().all():
        return constraints.less_than(limits[1])
    return type(support)(*limits)
