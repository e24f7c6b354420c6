"""A control variate that makes a few rows stand for many near the posterior."""

import torch
from torch import Tensor, nn

from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity, LogDensityFunction, Target, value_and_gradient
from inclusive_vi.objectives.annealed.integrator import slope
from inclusive_vi.objectives.objective import batch_log_density
from inclusive_vi.randomness import Noise

_CURVATURE_TERMS = 2 * 10**7  # points x rows


class Anchor(nn.Module):
    """The log density's value and gradient on all rows, at one point, taken once.

    The gradient of B rows scaled up to N is off by about sqrt(N / B) posterior sds, which swamps what a
    warm start has found. Adding the linear function that makes it exact at the anchor leaves an error that
    does not grow with N, and no bias (Bardenet et al., 2017).

    Attributes:
        usable: False if declined, or if the model learns parameters, which would outdate what was taken.
        strength: 1 if the anchor is near the posterior. Far away it would add noise, and this is 0.
        curvature: For a surrogate, the part of the Hessian that it lacks.
    """

    point: Tensor
    value: Tensor
    gradient: Tensor
    strength: Tensor
    curvature: Tensor | None

    def __init__(self, target: Target, wanted: bool, *, curved: bool = False, brief: bool = False) -> None:
        """`brief` is for an anchor that is thrown away before the model's parameters next move."""
        super().__init__()
        size = target.space.size
        self.usable = wanted and (brief or not target.learns)
        for name in ("point", "gradient"):
            self.register_buffer(name, torch.zeros(size))
        for name in ("value", "strength"):
            self.register_buffer(name, torch.zeros(()))
        self.register_buffer(
            "curvature", torch.zeros(size, size) if wanted and curved and size <= DENSE_LIMIT else None
        )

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

    @torch.no_grad()
    def match_curvature(
        self, target: Target, family: Family, rows: Rows, surrogate: LogDensityFunction, noise: Noise
    ) -> None:
        """From differences of the gradient, one sd either way along each of the family's axes."""
        base = family()
        if self.curvature is None or not self.strength or not isinstance(base, Transported):
            return
        axes = torch.eye(len(self.point), dtype=self.point.dtype, device=self.point.device)
        points = base.push(torch.cat([axes, -axes]))[0]
        sample = subsample(rows, _CURVATURE_TERMS // len(points), noise)
        exact = FullDensity(target, sample, rows.count / sample.count).with_gradient(points)[1]
        lacking = torch.sub(*(exact - value_and_gradient(surrogate, points)[1]).chunk(2))
        curvature = torch.linalg.solve_ex(torch.sub(*points.chunk(2)), lacking).result
        if curvature.isfinite().all():
            self.curvature.copy_(0.5 * (curvature + curvature.mT))

    def corrected_surrogate(self, estimate: LogDensityFunction) -> LogDensityFunction:
        if not self.usable:
            return estimate
        tilt, curvature = self._lacking(estimate)[1], self.curvature

        def corrected(points: Tensor) -> Tensor:
            away = points - self.point
            pull = tilt if curvature is None else tilt + 0.5 * (away @ curvature)
            return estimate(points) + (away * pull).sum(-1)

        return corrected

    def minibatch_log_density(self, target: Target, points: Tensor, batch: Batch) -> Tensor:
        """An unbiased estimate of the log joint density."""
        estimate = batch_log_density(target, points, batch)
        if not self.usable:
            return estimate
        with torch.no_grad():  # nothing learned enters the correction
            offset, tilt = self._lacking(lambda at: batch_log_density(target, at, batch))
        return estimate + offset + ((points - self.point) * tilt).sum(-1)

    def _lacking(self, estimate: LogDensityFunction) -> tuple[Tensor, Tensor]:
        value, gradient = slope(lambda point: estimate(point[None]).sum(), self.point)
        near = self.strength > 0
        return torch.where(near, self.value - value, 0.0), torch.where(near, self.gradient - gradient, 0.0)
