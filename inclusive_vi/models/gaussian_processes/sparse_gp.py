"""Sparse Gaussian processes with learned inducing points and kernel (Jankowiak and Phan, 2022, A.7.4-5)."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, MixtureSameFamily

from inclusive_vi.errors import require_at_least, warn
from inclusive_vi.modelling.densities import log_sigmoid, normal_log_prob, require_binary, require_finite
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.row_samples import cluster
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.gaussian_processes.kernel_scales import squared_exponential
from inclusive_vi.models.regression.generalised_linear import feature_names, warn_of_unused
from inclusive_vi.models.regression.robust import FEWEST_DEGREES, FiniteStudentT, student_log_prob
from inclusive_vi.randomness import Noise

_MOVE_SCALE = 0.1  # of a feature's sd, for each unit that the optimiser moves an inducing point
_ROWS_AT_ONCE = 128


class SparseGP(Model):
    """FITC (Snelson and Ghahramani, 2006): given f at the inducing points, the rows' values are independent.

    The latent `weights` ~ N(0, I) are f at the inducing points, whitened by their covariance. What they leave
    open of each row's f is integrated out by Gauss-Hermite quadrature. The kernel is squared exponential,
    with a length scale for each feature.
    """

    origin: Tensor
    spread: Tensor
    centres: Tensor
    nodes: Tensor
    log_node_weights: Tensor

    def __init__(self, *, inducing_points: int = 128, quadrature_points: int = 16) -> None:
        super().__init__()
        require_at_least(1, inducing_points=inducing_points, quadrature_points=quadrature_points)
        self.inducing_points = inducing_points
        nodes, weights = np.polynomial.hermite_e.hermegauss(quadrature_points)
        self.register_buffer("nodes", torch.from_numpy(nodes))
        self.register_buffer("log_node_weights", torch.from_numpy(weights / weights.sum()).log())

    def setup(self, schema: Schema) -> None:
        size, features = min(self.inducing_points, schema.rows), len(feature_names(schema))
        self.register_buffer("origin", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.register_buffer("centres", torch.zeros(size, features))
        self.moves = nn.Parameter(torch.zeros(size, features))
        self.log_length_scales = nn.Parameter(torch.zeros(features))  # in sds of each feature
        self.log_amplitude = nn.Parameter(torch.zeros(()))

    def initialise(self, rows: Rows) -> None:
        warn_of_unused(self, rows)
        if self.inducing_points > rows.count:
            warn(f"inducing_points is more than the {rows.count:,} rows; that many are used.")
        centres, sample, membership = cluster(rows, len(self.centres), Noise("inducing points"))
        features = sample["x"].to(centres.dtype)
        spread = features.std(0, correction=0)
        self.origin.copy_(features.mean(0))
        self.spread.copy_(torch.where(spread > 0, spread, 1.0))
        self.centres.copy_((centres - self.origin) / self.spread)
        # A few times a row's distance from its centre: long enough that the centres can explain f.
        distance = ((features - centres[membership]) / self.spread).square().sum(1).mean().sqrt()
        self.log_length_scales.fill_(math.log(max(3 * float(distance), 0.5)))

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"weights": Latent((len(self.centres),))}

    def log_prior(self, z: Values) -> Tensor:
        return normal_log_prob(z["weights"]).sum()

    def values_at_nodes(self, z: Values, data: Batch) -> Tensor:
        """Each row's f at each quadrature node: (rows, nodes)."""
        mean, spread = self._conditional(z, data)
        return mean + spread * self.nodes

    def _conditional(self, z: Values, data: Batch) -> tuple[Tensor, Tensor]:
        """The mean and sd of each row's f, given the weights: (rows, 1)."""
        inducing, lengths = self.centres + _MOVE_SCALE * self.moves, self.log_length_scales.exp()
        jitter = 1e-6 if inducing.dtype == torch.float64 else 1e-3
        identity = torch.eye(len(inducing), dtype=inducing.dtype, device=inducing.device)
        root = torch.linalg.cholesky_ex(
            squared_exponential(inducing, inducing, lengths) + jitter * identity
        ).L
        cross = squared_exponential(inducing, (data["x"] - self.origin) / self.spread, lengths)
        loadings = torch.linalg.solve_triangular(root, cross, upper=False)
        left_open = (1 - loadings.square().sum(0)).clamp_min(jitter).sqrt()
        amplitude = self.log_amplitude.exp()
        return amplitude * (z["weights"][None] @ loadings).mT, amplitude * left_open[:, None]

    def _log_likelihood_given(self, values: Tensor, observed: Tensor) -> Tensor:
        """Of observations (rows, 1), given f at the nodes (rows, nodes)."""
        raise NotImplementedError

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        def integrate(mean: Tensor, spread: Tensor, observed: Tensor) -> Tensor:
            terms = self._log_likelihood_given(mean + spread * self.nodes, observed)
            return (terms + self.log_node_weights).logsumexp(-1)

        columns = (*self._conditional(z, data), data["y"].to(self.nodes)[:, None])
        if torch.is_grad_enabled():
            return integrate(*columns)
        # Weighing takes hundreds of draws at once, and callers size their calls without counting the nodes.
        size = max(_ROWS_AT_ONCE, math.ceil(len(data["y"]) / len(self.nodes)))
        pieces = zip(*(column.split(size) for column in columns), strict=True)
        return torch.cat([integrate(*piece) for piece in pieces])

    def check(self, data: Batch) -> None:
        require_finite(data, "x", "y")


class SparseGPClassification(SparseGP):
    """P(y = 1) = sigmoid(f(x)), for a sparse Gaussian process f with learned kernel and inducing points.

    Args:
        inducing_points: How many; they start at k-means centres.
        quadrature_points: For the part of each row's f that they leave open.
    """

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Bernoulli(probs=self.values_at_nodes(z, data).sigmoid() @ self.log_node_weights.exp())

    def _log_likelihood_given(self, values: Tensor, observed: Tensor) -> Tensor:
        return log_sigmoid(values * (2 * observed - 1))

    def check(self, data: Batch) -> None:
        super().check(data)
        require_binary(data)


class SparseGPRegression(SparseGP):
    """y ~ StudentT(nu, f(x), sigma), where f is a sparse Gaussian process about the target's mean.

    nu (above 2), sigma, the kernel and the inducing points are learned.

    Args:
        inducing_points: How many; they start at k-means centres.
        quadrature_points: For the part of each row's f that they leave open.
    """

    level: Tensor
    unit: Tensor

    def setup(self, schema: Schema) -> None:
        super().setup(schema)
        self.register_buffer("level", torch.zeros(()))
        self.register_buffer("unit", torch.ones(()))
        self.log_noise_scale = nn.Parameter(torch.tensor(-1.0))  # in sds of the target
        self.log_excess_degrees = nn.Parameter(torch.tensor(1.0))

    def initialise(self, rows: Rows) -> None:
        super().initialise(rows)
        level = sum(float(batch["y"].double().sum()) for batch in rows.chunks(2**16)) / rows.count
        scatter = sum(float((batch["y"].double() - level).square().sum()) for batch in rows.chunks(2**16))
        self.level.fill_(level)
        self.unit.fill_((scatter / rows.count) ** 0.5 or 1.0)

    def _noise(self) -> tuple[Tensor, Tensor]:
        return FEWEST_DEGREES + self.log_excess_degrees.exp(), self.unit * self.log_noise_scale.exp()

    def predictive(self, z: Values, data: Batch) -> Distribution:
        degrees, scale = self._noise()
        centres = self.level + self.unit * self.values_at_nodes(z, data)
        mixing = Categorical(logits=self.log_node_weights.expand(centres.shape))
        return MixtureSameFamily(mixing, FiniteStudentT(degrees, centres, scale))

    def _log_likelihood_given(self, values: Tensor, observed: Tensor) -> Tensor:
        return student_log_prob(observed - self.level - self.unit * values, *self._noise())
