"""Targets with known moments and a log evidence of zero."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import log_normal_cdf, normal_log_prob, require_positive
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Schema


class SkewNormal(Model):
    """p(z) = 2 N(z; location, scale) Phi(shape (z - location) / scale), as in Naesseth et al. (2020), 4.1."""

    def __init__(self, location: float = 0.5, scale: float = 2.0, shape: float = 5.0) -> None:
        super().__init__()
        require_positive(scale=scale)
        self.location, self.scale, self.shape = location, scale, shape

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"z": Latent()}

    def log_prior(self, z: Values) -> Tensor:
        centred = z["z"] - self.location
        return (
            math.log(2)
            + normal_log_prob(centred, self.scale)
            + log_normal_cdf(self.shape * centred / self.scale)
        )

    def simulation_noise_shape(self, rows: int) -> tuple[int, ...]:
        return (2,)

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        standard = (self.shape * noise[0].abs() + noise[1]) / math.hypot(1, self.shape)
        return {"z": self.location + self.scale * standard}, {}


class Gaussian(Model):
    """A multivariate normal target.

    Args:
        mean: Its mean, which sets the dimension.
        covariance: Its covariance matrix; the identity by default.
    """

    mean: Tensor
    inverse_factor: Tensor

    def __init__(
        self, mean: Sequence[float] = (0.0,), covariance: Sequence[Sequence[float]] | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("mean", torch.as_tensor(mean, dtype=torch.float64).clone())
        identity = torch.eye(len(self.mean), dtype=torch.float64)
        matrix = identity if covariance is None else torch.as_tensor(covariance, dtype=torch.float64)
        if (
            matrix.shape != identity.shape
            or not matrix.allclose(matrix.mT)
            or torch.linalg.cholesky_ex(matrix).info
        ):
            raise InclusiveVIError(
                f"The covariance must be a symmetric positive definite {tuple(identity.shape)} matrix."
            )
        inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), identity, upper=False)
        self.register_buffer("inverse_factor", inverse)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"z": Latent(self.mean.shape)}

    def log_prior(self, z: Values) -> Tensor:
        white = self.inverse_factor @ (z["z"] - self.mean)
        return normal_log_prob(white).sum() + self.inverse_factor.diagonal().log().sum()

    def simulation_noise_shape(self, rows: int) -> tuple[int, ...]:
        return tuple(self.mean.shape)

    def simulate(self, noise: Tensor, data: Batch) -> tuple[Values, Batch]:
        offset = torch.linalg.solve_triangular(self.inverse_factor, noise[:, None], upper=False)[:, 0]
        return {"z": self.mean + offset}, {}
