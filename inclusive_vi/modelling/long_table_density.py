"""The log density of a long table from a few of its rows, where that is shown to be good enough.

Over a posterior's small range, what those rows lack is all but quadratic in the latents (Quiroz et al., 2019).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, LogDensityFunction, Target
from inclusive_vi.randomness import Noise

_SAMPLED_ROWS, _FEWEST_TO_SAMPLE = 2**15, 2**18
_GUIDING_ROWS, _FEWEST_TO_GUIDE, _MOST_GUIDED = 2**11, 2**14, 128
_TRIED, _EXTREMES = 64, 32
#: In nats: the worst error of a density that stands for the table's, and the usual one of a guide.
_LARGEST_ERROR, _USUAL_GUIDE_ERROR = 0.01, 0.5
_COST_OF_A_GRADIENT = 3  # in draws


class Expanded(FullDensity):
    """Some rows, and the quadratic that matches them to `exact` one sd either way from the centre of `points`.

    Raises `LinAlgError` if the points do not span the space.
    """

    def __init__(self, exact: FullDensity, rows: Rows, scale: float, points: Tensor) -> None:
        super().__init__(exact.target, rows, scale)
        self.centre, factor = points.mean(0), torch.linalg.cholesky(torch.atleast_2d(points.mT.cov()))
        probes = self.centre + torch.cat([torch.zeros_like(factor[:1]), factor.mT, -factor.mT])
        lacking = (
            exact.with_gradient(probes)[1] - FullDensity(self.target, rows, scale).with_gradient(probes)[1]
        )
        self.slope = lacking[0]
        self.curvature = torch.linalg.solve_triangular(
            factor.mT, torch.sub(*lacking[1:].chunk(2)) / 2, upper=True
        )

    def _quadratic(self, points: Tensor) -> Tensor:
        away = points - self.centre
        return ((self.slope + away @ self.curvature / 2) * away).sum(-1)

    def whole(self, points: Tensor) -> Tensor:
        return super().whole(points) + self._quadratic(points)

    def _terms(self) -> Iterator[LogDensityFunction]:
        yield from super()._terms()
        yield self._quadratic


def density_at_draws(target: Target, rows: Rows, points: Tensor, noise: Noise) -> Tensor:
    """Of independent draws, (count, size). The estimate is tried on all rows at some of them: a few at random, the
    least dense, and the farthest along each axis. If it is off at one, all are evaluated in full."""
    exact, (count, size) = FullDensity(target, rows), points.shape
    cost = _COST_OF_A_GRADIENT * (2 * size + 1) + 2 * size + _TRIED + _EXTREMES
    if rows.count < _FEWEST_TO_SAMPLE or count < 3 * cost or not (target.separable and target.differentiable):
        return exact(points)
    try:
        estimate = Expanded(exact, subsample(rows, _SAMPLED_ROWS, noise), rows.count / _SAMPLED_ROWS, points)(
            points
        )
    except torch.linalg.LinAlgError:
        return exact(points)
    first, thinnest = (
        torch.arange(_TRIED, device=points.device),
        estimate.topk(_EXTREMES, largest=False).indices,
    )
    tried = torch.cat([first, thinnest, points.argmin(0), points.argmax(0)]).unique()
    errors = exact(points[tried]) - estimate[tried]
    offset = errors.median()
    return estimate + offset if (errors - offset).abs().max() < _LARGEST_ERROR else exact(points)


@torch.no_grad()
def guide_for(exact: FullDensity, points: Tensor) -> Expanded | None:
    """A cheap density to steer HMC by, made of the rows that are least quadratic, as a rare category's are.

    `points` are draws from near the posterior. None if the table is short, or the guide would be poor.
    """
    target, rows, size = exact.target, exact.rows, points.shape[1]
    if rows.count < _FEWEST_TO_GUIDE or size > min(_MOST_GUIDED, len(points) // 4) or not target.separable:
        return None
    centre, places = points.mean(0), points.new_tensor([-1.0, -0.5, 0.5, 1.0])
    extremes = torch.cat(
        [points.argmin(0), points.argmax(0)]
    ).unique()  # a rare category's bound is out there
    lines = centre + places[:, None, None] * (points[extremes] - centre)
    third_difference = points.new_tensor([-1.0, 2.0, -2.0, 1.0])[:, None, None]
    bends = [
        (third_difference * target.log_likelihood(lines, batch)).sum(0).abs().sum(0)
        for batch in rows.chunks(1024)
    ]
    chosen = Rows(rows.take(torch.cat(bends).topk(_GUIDING_ROWS).indices.sort().values.cpu()))
    chosen.dtype, chosen.device = rows.dtype, rows.device
    try:
        guide = Expanded(exact, chosen, 1.0, points)
    except torch.linalg.LinAlgError:
        return None
    return guide if (exact(points[-_TRIED:]) - guide(points[-_TRIED:])).std() < _USUAL_GUIDE_ERROR else None
