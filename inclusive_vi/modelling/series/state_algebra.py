"""The little linear algebra that a state needs, so that scalar and vector states share every algorithm."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from inclusive_vi.errors import InclusiveVIError


class Algebra:
    """For scalar states, whose vectors and matrices have no axes of their own. A root is lower triangular."""

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        self.shape, self.axes, self.size = shape, len(shape), math.prod(shape)

    def apply(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return matrix * vector

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left * right

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return left * right

    def transpose(self, matrix: Tensor) -> Tensor:
        return matrix

    def diagonal(self, entries: Tensor) -> Tensor:
        return entries

    def plus_identity(self, matrix: Tensor, weight: float = 1.0) -> Tensor:
        return matrix + weight

    def root(self, matrix: Tensor) -> Tensor:
        return matrix.sqrt()

    def invert(self, root: Tensor) -> Tensor:
        return root.reciprocal()

    def log_determinant(self, root: Tensor) -> Tensor:
        return root.log()

    def positive_part(self, symmetric: Tensor) -> Tensor:
        return symmetric.clamp_min(0)

    def sandwich(self, outer: Tensor, inner: Tensor) -> Tensor:
        """outer' inner outer."""
        return self.times(self.transpose(outer), self.times(inner, outer))


class VectorAlgebra(Algebra):
    def apply(self, matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix * vector[..., None, :]).sum(-1)  # for tiny matrices, faster than a batched product

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1)

    def transpose(self, matrix: Tensor) -> Tensor:
        return matrix.mT

    def diagonal(self, entries: Tensor) -> Tensor:
        return entries.diag_embed()

    def plus_identity(self, matrix: Tensor, weight: float = 1.0) -> Tensor:
        return matrix + weight * self._identity(matrix)

    def root(self, matrix: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(matrix).L

    def invert(self, root: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(root, self._identity(root), upper=False)

    def log_determinant(self, root: Tensor) -> Tensor:
        return root.diagonal(0, -2, -1).log().sum(-1)

    def positive_part(self, symmetric: Tensor) -> Tensor:
        values, axes = torch.linalg.eigh(symmetric)
        return (axes * values.clamp_min(0)[..., None, :]) @ axes.mT

    def _identity(self, like: Tensor) -> Tensor:
        return torch.eye(self.size, dtype=like.dtype, device=like.device)


class StateNormal(NamedTuple):
    """N(mean, root root'). The root only broadcasts against the mean, so a constant one stays small."""

    mean: Tensor
    root: Tensor

    def log_prob(self, algebra: Algebra, value: Tensor) -> Tensor:
        white = algebra.apply(algebra.invert(self.root), value - self.mean)
        constant = algebra.log_determinant(self.root) + 0.5 * math.log(2 * math.pi) * algebra.size
        return -0.5 * algebra.dot(white, white) - constant


def state_normal(distribution: Distribution, algebra: Algebra, like: Tensor, method: str) -> StateNormal:
    base = distribution.base_dist if isinstance(distribution, Independent) else distribution
    if isinstance(base, Normal):
        scale = _unexpanded(base.scale, algebra.axes).to(like)
        scale = scale.expand((*scale.shape[:-1], algebra.size)) if algebra.axes else scale
        return StateNormal(base.loc.to(like), algebra.diagonal(scale))
    if isinstance(base, MultivariateNormal) and algebra.axes:
        return StateNormal(base.loc.to(like), _unexpanded(base.scale_tril, 2).to(like))
    raise InclusiveVIError(
        f"{method} must return a Normal, or a MultivariateNormal where state_shape is (size,), but returned "
        f"{type(distribution).__name__}. Its mean and scale may be any function of the state; put a positive "
        "state on the log scale."
    )


def _unexpanded(tensor: Tensor, own_axes: int) -> Tensor:
    """Undo the broadcasting that a distribution's constructor did."""
    strides = tensor.stride()[: tensor.ndim - own_axes]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]
