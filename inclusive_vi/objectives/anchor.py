"""A control variate that makes a few rows stand for many near the posterior."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.models.rows import Batch, Rows
from inclusive_vi.models.target import FullDensity, LogDensityFunction, Target, count_rows, value_and_gradient
from inclusive_vi.objectives.annealing import slope


class Anchor(nn.Module):
    """The log density's value and gradient on all rows, at one point, taken once.

    The gradient of B rows scaled up to N is off by about sqrt(N / B) posterior sds, which swamps what a
    warm start has found. Adding the linear function that makes it exact at the anchor leaves an error that
    does not grow with N, and no bias (Bardenet et al., 2017).

    Attributes:
        usable: False if declined, or if the model learns parameters, which would outdate what was taken.
        strength: 1 if the anchor is near the posterior. Far away it would add noise, and this is 0.
    """

    point: Tensor
    value: Tensor
    gradient: Tensor
    strength: Tensor

    def __init__(self, target: Target, wanted: bool) -> None:
        super().__init__()
        self.usable = wanted and not target.learns
        for name in ("point", "gradient"):
            self.register_buffer(name, torch.zeros(target.space.size))
        for name in ("value", "strength"):
            self.register_buffer(name, torch.zeros(()))

    @torch.no_grad()
    def drop(self, target: Target, family: Family, rows: Rows, subset: int) -> None:
        """At the family's centre, for estimates from `subset` rows."""
        base = family()
        if not (self.usable and isinstance(base, Transported)):
            return
        origin = torch.zeros_like(self.point)
        point = base.push(origin)[0]
        value, gradient = FullDensity(target, rows).with_gradient(point)
        _, whitened = value_and_gradient(lambda white: base.push(white)[0] @ gradient, origin)
        # With no warm start the slope is of order N; a subset's own noise is the yardstick.
        if value.isfinite() and whitened.square().mean() < 10 + rows.count / subset:
            self.value.copy_(value)
            self.gradient.copy_(gradient)
            self.strength.fill_(1.0)
        self.point.copy_(point)

    def corrected(self, estimate: LogDensityFunction) -> LogDensityFunction:
        if not self.usable:
            return estimate
        value, gradient = slope(lambda point: estimate(point[None])[0], self.point)
        offset = torch.where(self.strength > 0, self.value - value, 0.0)
        tilt = torch.where(self.strength > 0, self.gradient - gradient, 0.0)
        return lambda points: estimate(points) + offset + ((points - self.point) * tilt).sum(-1)

    def minibatch_density(self, target: Target, batch: Batch) -> Callable[[Tensor], Tensor]:
        """An unbiased estimate of the log joint density."""
        scale = target.schema.rows / count_rows(batch)

        def estimate(points: Tensor) -> Tensor:
            return target.log_density(points, batch, scale)

        if not self.usable:
            return estimate
        with torch.no_grad():  # nothing learned enters the correction
            return self.corrected(estimate)
