"""Linear regression under a mixture of g-priors (Liang et al., 2008; Liu et al., 2024, section 2.4.2)."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.densities import log_sigmoid, normal_log_prob, require_positive
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.regression.generalised_linear import Regression, feature_names


def gram_factor(gram: Tensor) -> Tensor:
    """The lower Cholesky factor of X'X, which a g-prior needs to be invertible."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed or not (factor.diagonal().square() > 1e-12 * gram.diagonal()).all():
        raise InclusiveVIError(
            "A g-prior needs linearly independent features, and as many rows. Drop redundant features."
        )
    return factor


class GPriorRegression(Regression):
    """y ~ N(x beta, noise_scale^2), beta ~ N(0, g (X'X)^-1), p(g) = (1 + g)^-2. There is no intercept.

    The latents are `beta` and `log_g`: with few features, g itself has no posterior variance.

    Args:
        noise_scale: The known sd of the noise.
    """

    factor: Tensor

    def __init__(self, *, noise_scale: float = 1.0) -> None:
        super().__init__(intercept=False)
        require_positive(noise_scale=noise_scale)
        self.noise_scale = noise_scale

    def setup(self, schema: Schema) -> None:
        self.register_buffer("factor", torch.eye(len(feature_names(schema))))

    def initialise(self, rows: Rows) -> None:
        super().initialise(rows)
        grams = [batch["x"].double().mT @ batch["x"].double() for batch in rows.chunks(2**16)]
        self.factor.copy_(gram_factor(torch.stack(grams).sum(0)))

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return super().latents(schema) | {"log_g": Latent()}

    def log_prior(self, z: Values) -> Tensor:
        log_g = z["log_g"]
        slopes = normal_log_prob(z["beta"] @ self.factor, (log_g / 2).exp()) + self.factor.diagonal().log()
        return slopes.sum() + log_sigmoid(log_g) + log_sigmoid(-log_g)

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Normal(self.linear_predictor(z, data), self.noise_scale)
