"""A map for collinear effects, such as crossed groups: given the roots, all else is one dense Gaussian.

A scale that multiplies its effects turns the ridge on which they lie, and no map by coordinates follows that.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

POINTS_AT_ONCE = 256  # each has a matrix of its own


class Coupled(NamedTuple):
    """The precision is D A D + P, and the mean solves it against D y + P m, as in a normal mixed model.

    Attributes:
        order: The roots' coordinates, and then the effects'.
        centre: Of the roots, as is `spread`.
        gram: A, the data's precision where the roots are at their centre.
        log_scales: Takes the roots' features to the logs of the diagonals of D and P: (2, features, effects).
        pulls: Takes them to y and m.
    """

    order: Tensor
    centre: Tensor
    spread: Tensor
    gram: Tensor
    log_scales: Tensor
    pulls: Tensor

    def features(self, roots: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(roots[..., :1]), (roots - self.centre) / self.spread], -1)

    def precision(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the diagonals of D and P."""
        data, prior = ((features @ slopes).exp() for slopes in self.log_scales)
        identity = torch.eye(len(self.gram), dtype=data.dtype, device=data.device)
        return data[..., None] * self.gram * data[..., None, :] + identity * prior[..., None], data, prior

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self._moved(
            source, lambda white, mean, lower: solve_triangular(lower.mT, mean + white, upper=True)
        )

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self._moved(image, lambda effects, mean, lower: lower.mT @ effects - mean)

    def _moved(
        self, points: Tensor, move: Callable[[Tensor, Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """`move` gets the effects, their whitened mean and the precision's lower factor."""
        if points[..., 0].numel() > POINTS_AT_ONCE:
            parts = [self._moved(part, move) for part in points.flatten(0, -2).split(POINTS_AT_ONCE)]
            moved, log_determinant = map(torch.cat, zip(*parts, strict=True))
            return moved.view(points.shape), log_determinant.view(points.shape[:-1])
        roots, effects = points.index_select(-1, self.order).split([len(self.centre), len(self.gram)], -1)
        features = self.features(roots)
        precision, data, prior = self.precision(features)
        lower = torch.linalg.cholesky_ex(precision).L
        pull = data * (features @ self.pulls[0]) + prior * (features @ self.pulls[1])
        effects = move(effects[..., None], solve_triangular(lower, pull[..., None], upper=False), lower)[
            ..., 0
        ]
        moved = torch.cat([roots, effects], -1).index_select(-1, self.order.argsort())
        return moved, -lower.diagonal(0, -2, -1).log().sum(-1)
