"""Invertible maps from which the families are composed."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Map(Protocol):
    """Both directions return the result and the log determinant of `push` at that pair of points."""

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]: ...

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]: ...


class Diagonal(NamedTuple):
    """loc + exp(log_scale) * x."""

    loc: Tensor
    log_scale: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc + self.log_scale.exp() * source, self.log_scale.sum(-1)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return (image - self.loc) * (-self.log_scale).exp(), self.log_scale.sum(-1)


class Dense(NamedTuple):
    """loc + factor @ x, with the inverse and the determinant worked out beforehand."""

    loc: Tensor
    factor: Tensor
    inverse: Tensor
    log_determinant: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self.loc + source @ self.factor.mT, self.log_determinant

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return (image - self.loc) @ self.inverse.mT, self.log_determinant


class Shear(NamedTuple):
    """(I + lower)^-1 x, for a strictly lower triangular matrix.

    The inverse is the parameter because densities, which it makes a plain product, are differentiated
    more often than draws.
    """

    lower: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        flat = source.reshape(-1, source.shape[-1])
        solved = torch.linalg.solve_triangular(self.lower, flat.mT, upper=False, unitriangular=True)
        return solved.mT.reshape(source.shape), source.new_zeros(())

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return image + image @ self.lower.mT, image.new_zeros(())


class LowRank:
    """A square root of I + W W': I + W (I + C)^-1 W', where C C' = I + W' W. O(size * rank) a point."""

    def __init__(self, factor: Tensor) -> None:
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        root = torch.linalg.cholesky_ex(identity + factor.mT @ factor).L
        self.factor = factor
        self.forward = torch.linalg.solve_triangular(identity + root, identity, upper=False)
        self.backward = self.forward.mT @ torch.linalg.solve_triangular(root, identity, upper=False)
        self.log_determinant = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return source + source @ self.factor @ self.forward.mT @ self.factor.mT, self.log_determinant

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return image - image @ self.factor @ self.backward.mT @ self.factor.mT, self.log_determinant
