"""Coordinates in which the coefficients are nearly standard normal, whatever the sds of the groups are.

Replace each row's log likelihood by a quadratic in eta. Given the sds, the coefficients are then Gaussian, and
are written as that Gaussian's mean plus a square root of its covariance times the latents. For a normal
likelihood this is exact, so neither the funnel of centred effects nor the ridge of non-centred ones is left.
It is a change of variables, with its Jacobian: a poor quadratic can cost time, but cannot change the posterior.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.common_effects import CommonEffects
from inclusive_vi.models.regression.formula.group_effects import GroupEffects
from inclusive_vi.models.regression.formula.smooths import Smooth

_ROWS_AT_ONCE = 2**13


class Solution(NamedTuple):
    """`standard` has, for each grouping and then each of its columns, effects whose prior is N(0, 1)."""

    common: Tensor | None
    standard: list[list[Tensor]]
    log_jacobian: Tensor


class Conditional(nn.Module):
    """The joint Gaussian of one large grouping, which is solved group by group, and a dense block.

    That block holds the common effects and the small groupings. Either part may be empty.
    """

    within: Tensor
    cross: Tensor
    dense: Tensor
    prior_precision: Tensor
    prior_pull: Tensor
    places: Tensor

    def __init__(
        self, large: GroupEffects | None, common: CommonEffects | None, small: list[GroupEffects]
    ) -> None:
        super().__init__()
        self.parts = (large, common, small)  # in a tuple, since the predictor owns their buffers
        self.groupings = small if large is None else [large, *small]
        self.common_size = 0 if common is None else common.size
        self.size = size = self.common_size + sum(grouping.size for grouping in small)
        width, groups = (0, 0) if large is None else (large.width, len(large.levels))
        # A last row or column is for the outcome.
        shapes = {
            "within": (width**2, groups),
            "cross": (width, groups * (size + 1)),
            "dense": (size, size + 1),
            "prior_precision": (size, size),
            "prior_pull": (size,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        blocks, start = [torch.eye(self.common_size, dtype=torch.long)], 2
        for grouping in small:  # where each entry of their factors goes, after a 0 and a 1
            entries = torch.arange(start, start + grouping.width**2).view(grouping.width, -1)
            blocks.append(torch.kron(entries, torch.eye(len(grouping.levels), dtype=torch.long)))
            start += grouping.width**2
        self.register_buffer("places", torch.block_diag(*blocks).flatten(), persistent=False)

    def reset(self, whiten_common: bool = True) -> None:
        """To the prior alone. Without `whiten_common`, the values are then the latents themselves."""
        for statistic in (self.within, self.cross, self.dense):
            statistic.zero_()
        self.prior_precision.copy_(torch.eye(self.size))
        self.prior_pull.zero_()
        if whiten_common and (common := self.parts[1]) is not None:
            part = slice(self.common_size)
            self.prior_precision[part, part], self.prior_pull[part] = common.gaussian_prior()

    def set_quadratic(self, data: Batch, weights: Tensor, pulls: Tensor) -> None:
        """Row i gets the log likelihood pulls[i] e - weights[i] e^2 / 2, where e is this block's part of eta."""
        large = self.parts[0]
        self.reset()
        if isinstance(large, Smooth):
            self.within[0] = large.diagonalise(data, weights)
        for start in range(0, len(weights), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            batch, weight = {name: tensor[rows] for name, tensor in data.items()}, weights[rows, None]
            columns = self._columns(batch)
            weighted = torch.cat([weight * columns, pulls[rows, None]], 1)
            self.dense += columns.mT @ weighted
            if isinstance(large, Smooth):
                self.cross += (large.design(batch).mT @ weighted).flatten()
            if large is None or isinstance(large, Smooth):
                continue
            slopes, codes = batch[f"slopes {large.group}"].mT, batch[f"group {large.group}"]
            self.within.index_add_(1, codes, (slopes[:, None] * slopes * weight.mT).flatten(0, 1))
            self.cross.view(large.width, -1, self.size + 1).index_add_(1, codes, slopes[..., None] * weighted)

    def _columns(self, batch: Batch) -> Tensor:
        _, common, small = self.parts
        first = batch["x"][:, :0] if common is None else batch["x"] @ common.basis
        return torch.cat([first, *(grouping.design(batch) for grouping in small)], 1)

    def forward(
        self, common: Tensor, whites: list[list[Tensor]], factors: list[Tensor], sharpness: Tensor | float
    ) -> Solution:
        """`whites` and `factors` follow `groupings`. `sharpness` squared multiplies the quadratics."""
        if self.parts[0] is None:
            return self._dense_block(sharpness**2 * self.dense, common, whites, factors)[0]
        width, scaled = len(whites[0]), sharpness * factors[0]
        pairs = (scaled.mT[:, None, :, None] * scaled.mT[None, :, None, :]).reshape(width**2, width**2)
        lower = _cholesky_with_identity((pairs @ self.within).unbind(), width)
        solved = list(((sharpness * scaled).mT @ self.cross).view(width, -1, self.size + 1).unbind())
        for row in range(width):
            for column in range(row):
                solved[row] = solved[row] - lower[row][column][:, None] * solved[column]
            solved[row] = solved[row] / lower[row][row][:, None]
        log_jacobian = -torch.stack([lower[row][row] for row in range(width)]).log().sum()
        if not self.size:
            standard = _solve_transposed(
                lower, [part[:, 0] + white for part, white in zip(solved, whites[0], strict=True)]
            )
            return Solution(None, [standard], log_jacobian)

        stacked = torch.cat(solved)
        left = (
            sharpness**2 * self.dense - stacked[:, :-1].mT @ stacked
        )  # with the large grouping integrated out
        dense, effects = self._dense_block(left, common, whites[1:], factors[1:])
        pulls = (stacked[:, -1] - (stacked[:, :-1] * effects).sum(1)).view(width, -1).unbind()
        standard = _solve_transposed(
            lower, [pull + white for pull, white in zip(pulls, whites[0], strict=True)]
        )
        return Solution(dense.common, [standard, *dense.standard], log_jacobian + dense.log_jacobian)

    def _dense_block(
        self, left: Tensor, common: Tensor, whites: list[list[Tensor]], factors: list[Tensor]
    ) -> tuple[Solution, Tensor]:
        """With its values after the small groupings' factors are applied."""
        white = torch.cat([common[: self.common_size], *(vector for each in whites for vector in each)])
        precision, pull, factor = left[:, :-1], left[:, -1:], None
        if factors:
            entries = torch.cat(
                [torch.arange(2, dtype=left.dtype, device=left.device), *map(torch.flatten, factors)]
            )
            factor = entries.gather(0, self.places).view(self.size, self.size)
            precision, pull = factor.mT @ precision @ factor, factor.mT @ pull
        lower = torch.linalg.cholesky_ex(precision + self.prior_precision).L  # a failure ends as NaN
        mean = torch.linalg.solve_triangular(lower, pull + self.prior_pull[:, None], upper=False)
        values = torch.linalg.solve_triangular(lower.mT, mean + white[:, None], upper=True)
        effects = values if factor is None else factor @ values
        first, *pieces = values[:, 0].split([self.common_size, *(each.size for each in self.parts[2])])
        standard = [
            list(piece.view(len(each), -1).unbind()) for piece, each in zip(pieces, whites, strict=True)
        ]
        solution = Solution(first if self.common_size else None, standard, -lower.diagonal().log().sum())
        return solution, effects[:, 0]


def _cholesky_with_identity(entries: tuple[Tensor, ...], width: int) -> list[list[Tensor]]:
    """Of I + A for every group at once, entry by entry: LAPACK is slow on thousands of tiny matrices."""
    lower: list[list[Tensor]] = []
    for row in range(width):
        lower.append([])
        for column in range(row + 1):
            left = entries[row * width + column]
            for earlier in range(column):
                left = left - lower[row][earlier] * lower[column][earlier]
            lower[row].append((1 + left).sqrt() if row == column else left / lower[column][column])
    return lower


def _solve_transposed(lower: list[list[Tensor]], values: list[Tensor]) -> list[Tensor]:
    for row in reversed(range(len(values))):
        for later in range(row + 1, len(values)):
            values[row] = values[row] - lower[later][row] * values[later]
        values[row] = values[row] / lower[row][row]
    return values
