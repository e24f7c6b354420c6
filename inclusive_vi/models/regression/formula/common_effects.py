"""The coefficients that all rows share."""

from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor, nn

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.rows import Batch, Schema
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior
from inclusive_vi.models.regression.formula.weights import row_mean

AT_MEANS, AT_ZERO = "at the columns' means", "where every column is 0"
_PRIOR_WIDTH = 2.5
_ALIASED = 1e-13  # an eigenvalue of the columns' correlation matrix that is only rounding


class CommonEffects(nn.Module):
    """beta = origin + basis @ white, where `white` belongs to orthonormal columns.

    The default prior of a slope is normal, with an sd of 2.5 units of eta over the sd that its column has left
    beside the others. The intercept's is placed at the columns' means, as one set for "centred_intercept" is.

    Args:
        prefix: What starts each name, where a model has several predictors.
        own_intercept: False where the intercept's prior is that of something else.
    """

    basis: Tensor
    origin: Tensor
    means: Tensor
    scales: Tensor
    by_default: Tensor
    log_volume: Tensor

    def __init__(self, schema: Schema, prefix: str, chosen: ChosenPriors, own_intercept: bool) -> None:
        super().__init__()
        columns, self.size = schema.labels["x"], len(schema.labels["x"])
        self.names = [prefix + column for column in columns]
        self.has_intercept, self.first = columns[0] == "intercept", int(not own_intercept)
        self.chosen: list[Prior | None] = [None] * self.first
        for column, term in list(zip(columns, schema.labels["terms"], strict=True))[self.first :]:
            keys = [f"beta[{prefix}{column}]", prefix + column, column, prefix + term, term]
            self.chosen.append(chosen.find("real", *keys, *["beta"] * (column != "intercept")))
        self.at_zero = self.chosen[0] is not None
        if self.has_intercept and own_intercept:
            centred = chosen.find("real", f"{prefix}centred_intercept", "centred_intercept")
            if centred and self.at_zero:
                raise InclusiveVIError(
                    f"Set a prior for {prefix}intercept or for {prefix}centred_intercept, not both."
                )
            self.chosen[0] = self.chosen[0] or centred
        by_default = [prior is None and place >= self.first for place, prior in enumerate(self.chosen)]
        self.register_buffer("by_default", torch.tensor(by_default, dtype=torch.float64), persistent=False)
        self.register_buffer("basis", torch.eye(self.size, dtype=torch.float64))
        self.register_buffer("log_volume", torch.zeros((), dtype=torch.float64))
        for name in ("origin", "means", "scales"):
            self.register_buffer(name, torch.ones(self.size, dtype=torch.float64))

    def initialise(self, data: Batch, centre: Tensor, unit: Tensor) -> None:
        """`centre` is a typical eta, and `unit` a large change in it."""
        x, centre, unit = data["x"].cpu().double(), centre.cpu().double(), unit.cpu().double()
        shift, origin = torch.zeros_like(x[0]), torch.zeros_like(x[0])
        if self.has_intercept:
            shift[1:], origin[0] = row_mean(x[:, 1:], data), centre
        else:  # the slopes have to reach the outcome's level too
            unit = unit.hypot(centre)
        x = x - shift
        spread = row_mean(x.square(), data).sqrt()
        spread = spread.where(spread > 0, 1.0)
        x /= spread
        if "weights" in data:
            x *= (data["weights"] / data["weights"].mean()).to(x).sqrt()[:, None]
        values, vectors = torch.linalg.eigh(x.mT @ x / len(x))
        values = values.where(values > _ALIASED * self.size, 1.0)
        basis = (unit / spread)[:, None] * (vectors * values.rsqrt()) @ vectors.mT
        self.log_volume.copy_((unit / spread).log().sum() - 0.5 * values.log().sum())
        self.scales.copy_(_PRIOR_WIDTH * basis.norm(dim=1))
        basis[0] -= shift @ basis
        self.basis.copy_(basis)
        self.origin.copy_(origin)
        shift[0] = 1.0
        self.means.copy_(shift)

    def forward(self, white: Tensor) -> Tensor:
        return self.origin + times(self.basis, white)

    def centred(self, beta: Tensor) -> Tensor:
        """With the intercept moved to the columns' means. Any further axes follow the first."""
        first = (beta.movedim(0, -1) * self.means).sum(-1)
        return torch.cat([first[None], beta[1:]])

    def log_prior(self, beta: Tensor) -> Tensor:
        """As a density of `white`."""
        values = self.prior_values(beta)
        terms = normal_log_prob(values - self.origin, self.scales)
        total, start = (terms * self.by_default).sum() + self.log_volume, 0
        for prior, run in groupby(self.chosen):
            stop = start + len(list(run))
            if prior is not None:
                total = total + prior.log_prob(values[start:stop]).sum()
            start = stop
        return total

    def priors(self) -> dict[str, Prior]:
        """Under their rows in the summary."""
        defaults = zip(self.origin.tolist(), self.scales.tolist(), strict=True)
        priors = [prior or Prior("normal", pair) for prior, pair in zip(self.chosen, defaults, strict=True)]
        if self.has_intercept and self.size > 1:
            priors[0] = replace(priors[0], remark=AT_ZERO if self.at_zero else AT_MEANS)
        return {
            f"beta[{name}]": prior for name, prior in list(zip(self.names, priors, strict=True))[self.first :]
        }

    def prior_values(self, beta: Tensor) -> Tensor:
        """What each prior is a distribution of. It is linear in `beta`."""
        return beta if self.at_zero else self.centred(beta)

    def white_of(self, values: Tensor) -> Tensor:
        """The inverse of `prior_values` of `forward`, for draws on the first axis."""
        return torch.linalg.solve(
            self.prior_values(self.basis), (values - self.prior_values(self.origin)).mT
        ).mT

    def gaussian_prior(self) -> tuple[Tensor, Tensor]:
        """The precision of `white`, and that times its mean, if each prior were a normal of its own scale."""
        centre, scale = self.origin.clone(), self.scales.clone()
        for place, prior in enumerate(self.chosen):
            if prior is not None:
                centre[place], scale[place] = prior["location"], prior["scale"]
        rows = self.prior_values(self.basis) / scale[:, None]
        return rows.mT @ rows, rows.mT @ ((centre - self.prior_values(self.origin)) / scale)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """As a fresh row: under vmap a vector or a view becomes a batched product, which is far slower."""
    return (vector.clone()[None] @ matrix.mT)[0]
