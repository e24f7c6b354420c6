"""The hyperparameters of Gaussian process regression (Liu, Dellaportas and Titsias, 2024, section 3.3.3)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import normal_log_prob, require_finite, require_positive
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.regression.generalised_linear import feature_names, warn_of_unused

_NAMES = ("squared_length_scale", "signal_variance", "noise_variance")
_NODES, _STENCIL = 160, 8
_MOST_ROWS = 3000
_PRIOR_SDS = 5.0
# Beyond these, in the log of a squared distance, a correlation is 0 or 1 to rounding.
_UNCORRELATED, _IDENTICAL = 4.5, 36.0


class GPRegression(Model):
    """y ~ N(f(x), noise_variance), where f is a Gaussian process with mean zero, and is integrated out.

    The kernel is signal_variance * exp(-|x - x'|^2 / (2 squared_length_scale)). Its matrix is diagonalised
    once at each of 160 length scales, and the marginal likelihood is interpolated between them, so that a
    draw costs O(rows) and not O(rows^3). A saved posterior holds the training rows.

    Args:
        prior_variance: The log of each of the three latents is N(0, prior_variance). That suits standardised
            features and a standardised target.
    """

    independent_rows = False
    inputs: Tensor
    outputs: Tensor
    grid: Tensor
    eigenvalues: Tensor
    squared_projections: Tensor

    def __init__(self, *, prior_variance: float = 10.0) -> None:
        super().__init__()
        require_positive(prior_variance=prior_variance)
        self.prior_scale = prior_variance**0.5

    def setup(self, schema: Schema) -> None:
        if schema.rows > _MOST_ROWS:
            raise InclusiveVIError(
                f"GPRegression has a cubic cost, and is limited to {_MOST_ROWS:,} rows; the data has "
                f"{schema.rows:,}. Train on fewer with data.train_rows, or use a sparse Gaussian process."
            )
        self.register_buffer("inputs", torch.zeros(schema.rows, len(feature_names(schema))))
        self.register_buffer("outputs", torch.zeros(schema.rows))
        self.register_buffer("grid", torch.linspace(-1, 1, _NODES))
        self.register_buffer("eigenvalues", torch.ones(_NODES, schema.rows))
        self.register_buffer("squared_projections", torch.ones(_NODES, schema.rows))

    def initialise(self, rows: Rows) -> None:
        warn_of_unused(self, rows)
        data = rows.take()
        x, y = data["x"].double(), data["y"].double()
        distances = _squared_distances(x, x)
        logs = distances[distances > 0].log()
        if not len(logs) or not y.any():
            raise InclusiveVIError(
                "GPRegression needs rows whose features differ, and a target that is not all zero."
            )
        reach = _PRIOR_SDS * self.prior_scale
        low = max(float(logs.min()) - _UNCORRELATED, min(float(logs.median()), 0.0) - max(reach, 15.0))
        high = min(float(logs.max()) + _IDENTICAL, max(float(logs.max()), 0.0) + reach)
        grid = torch.linspace(low, high, _NODES, dtype=x.dtype, device=x.device)
        for node, log_scale in enumerate(grid):
            eigenvalues, axes = torch.linalg.eigh(_correlation(distances, log_scale.exp()))
            self.eigenvalues[node] = eigenvalues.clamp_min(0)
            self.squared_projections[node] = (y @ axes).square()
        self.grid.copy_(grid)
        self.inputs.copy_(x)
        self.outputs.copy_(y)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {name: Latent(support=constraints.positive) for name in _NAMES}

    def log_prior(self, z: Values) -> Tensor:
        logs = torch.stack([z[name] for name in _NAMES]).log()
        return (normal_log_prob(logs, self.prior_scale) - logs).sum()

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        """The rows are not independent, so each gets an equal share of the training rows' joint density."""
        nodes, weights = self._stencil(z["squared_length_scale"].log())
        variances = z["signal_variance"] * self.eigenvalues[nodes] + z["noise_variance"]
        log_determinant = (weights * variances.log().sum(-1)).sum()
        # In logs, which are smoother, and cannot overshoot to a negative distance.
        distance = (weights * (self.squared_projections[nodes] / variances).sum(-1).log()).sum().exp()
        share = -0.5 * ((distance + log_determinant) / len(self.outputs) + math.log(2 * math.pi))
        return share.expand(len(data["x"]))

    def _stencil(self, log_scale: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest nodes of the grid, and their Lagrange weights."""
        place = (log_scale - self.grid[0]) / (self.grid[-1] - self.grid[0]) * (_NODES - 1)
        place = place.nan_to_num(0.0).clamp(0, _NODES - 1)
        first = (place.detach().long() + 1 - _STENCIL // 2).clamp(0, _NODES - _STENCIL)
        offsets = torch.arange(_STENCIL, device=place.device)
        gaps = offsets[:, None] - offsets
        factors = torch.where(gaps == 0, 1.0, (place - first - offsets) / gaps.where(gaps != 0, 1))
        while factors.shape[-1] > 1:  # the gradient of `prod` branches on whether a factor is zero
            factors = factors[:, ::2] * factors[:, 1::2]
        return first + offsets, factors[:, 0]

    def predictive(self, z: Values, data: Batch) -> Distribution:
        """Of each new row, given the training rows."""
        inputs, outputs = self.inputs.double(), self.outputs.double()
        among, across = (_squared_distances(inputs, other) for other in (inputs, data["x"].double()))

        def moments(parameters: Tensor) -> Tensor:
            scale, signal, noise = parameters.double()
            covariance = _correlation(among, scale)
            covariance.diagonal().add_((noise / signal).clamp_min(1e-12))
            factor = torch.linalg.cholesky_ex(covariance).L
            sides = torch.cat([outputs[:, None], _correlation(across, scale)], 1)
            solved = torch.linalg.solve_triangular(factor, sides, upper=False)
            variance = signal * (1 - solved[:, 1:].square().sum(0)).clamp_min(0) + noise
            return torch.stack([solved[:, 0] @ solved[:, 1:], variance.sqrt()]).to(parameters.dtype)

        return Normal(*_DrawByDraw.apply(moments, torch.stack([z[name] for name in _NAMES]).detach()))

    def check(self, data: Batch) -> None:
        require_finite(data, "x", "y")


class _DrawByDraw(torch.autograd.Function):
    """A loop even under `vmap`, which would hold a rows x rows matrix for every draw at once."""

    @staticmethod
    def forward(function: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
        return function(argument)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Callable[[Tensor], Tensor], argument: Tensor) -> Any:
        return torch.stack([_DrawByDraw.apply(function, draw) for draw in argument.unbind(in_dims[1])]), 0


def _squared_distances(first: Tensor, second: Tensor) -> Tensor:
    # By differences, so that repeated rows are exactly zero apart.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist").square()


def _correlation(squared_distances: Tensor, squared_length_scale: Tensor) -> Tensor:
    # The floor keeps out subnormal numbers, which slow a factorisation many times over.
    return (squared_distances * (-0.5 / squared_length_scale)).clamp_min_(-60).exp_()
