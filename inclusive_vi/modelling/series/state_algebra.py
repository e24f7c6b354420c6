"""The little linear algebra that a state needs, so that scalar and vector states share every algorithm."""

import math

import torch
from torch import Tensor


class Algebra:
    """For scalar states, whose vectors and matrices have no axes of their own. A root is lower triangular."""

    matrix_axes = 0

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


class DiagonalAlgebra(Algebra):
    """For vector states, with matrices that are diagonal and kept as vectors."""

    matrix_axes = 1

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(-1)

    def log_determinant(self, root: Tensor) -> Tensor:
        return root.log().sum(-1)


class VectorAlgebra(Algebra):
    matrix_axes = 2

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


def algebra_for(shape: tuple[int, ...], *, dense: bool) -> Algebra:
    return (VectorAlgebra if dense else DiagonalAlgebra)(shape) if shape else Algebra()
