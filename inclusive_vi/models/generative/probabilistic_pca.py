"""Probabilistic PCA (Tipping and Bishop, 1999), whose exact posterior can check an encoder."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, Normal

from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.modelling.densities import normal_log_prob
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.generative.row_model import Generative


class ProbabilisticPCA(Generative):
    """z ~ N(0, I) for each row and x ~ N(mean + loadings z, noise_sd^2 I), by maximum likelihood.

    The loadings are determined only up to a rotation. `mean` is that of the training rows, which is its
    maximum likelihood value.

    Args:
        size: The number of latent coordinates in a row; fewer than the columns.
    """

    mean: Tensor
    unit: Tensor

    def __init__(self, *, size: int = 2) -> None:
        super().__init__()
        require_at_least(1, size=size)
        self.latent_size = size

    def setup(self, schema: Schema) -> None:
        super().setup(schema)
        if len(self.row_shape) > 1 or self.latent_size >= self.columns:
            raise InclusiveVIError(
                f"ProbabilisticPCA needs flat rows with more columns than its size, {self.latent_size}, but "
                f"a row has shape {self.row_shape}. Lower size, or flatten the rows."
            )
        self.register_buffer("mean", torch.zeros(self.columns))
        self.register_buffer("unit", torch.ones(()))
        self.weights = nn.Parameter(0.1 * torch.randn(self.columns, self.latent_size))
        self.log_noise = nn.Parameter(torch.tensor(-0.5))

    def initialise(self, rows: Rows) -> None:
        mean, sd = self.moments_of(rows)
        if not sd.any():
            raise InclusiveVIError("ProbabilisticPCA needs rows that differ, but all are the same.")
        self.mean.copy_(mean)
        self.unit.copy_(sd.square().mean().sqrt())

    @property
    def loadings(self) -> Tensor:
        """(columns, size)."""
        return self.unit * self.weights

    @property
    def noise_sd(self) -> Tensor:
        return self.unit * self.log_noise.exp()

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"z": Latent((self.latent_size,), per_row=True)}

    def log_row_prior(self, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(z["z"]).sum(-1)

    def predictive(self, z: Values, data: Batch) -> Normal:
        return Normal(self.mean + z["z"] @ self.loadings.mT, self.noise_sd)

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return normal_log_prob((data["x"] - self.mean) - z["z"] @ self.loadings.mT, self.noise_sd).sum(-1)

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        z, rest = self.split_noise(noise)
        return {"z": z}, {"x": self.mean + z @ self.loadings.mT + self.noise_sd * rest}

    @torch.no_grad()
    def exact(self, x: Any) -> tuple[MultivariateNormal, Tensor]:
        """Each row's posterior and log evidence at the present parameters. `x` is as the model sees it."""
        loadings, variance = self.loadings.double(), self.noise_sd.double().square()
        centred = torch.as_tensor(x).to(loadings) - self.mean
        identity = torch.eye(self.latent_size).to(loadings)
        covariance = torch.linalg.inv(identity + loadings.mT @ loadings / variance)
        origin = loadings.new_zeros(self.columns)
        marginal = LowRankMultivariateNormal(origin, loadings, origin + variance)
        posterior = MultivariateNormal(centred @ loadings @ covariance / variance, covariance)
        return posterior, marginal.log_prob(centred)
