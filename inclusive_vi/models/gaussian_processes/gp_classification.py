"""Gaussian process classification (Dieng et al., 2017, section 3.2)."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution

from inclusive_vi.errors import require_at_least, warn
from inclusive_vi.modelling.densities import (
    log_normal_cdf,
    normal_log_prob,
    require_binary,
    require_finite,
    require_positive,
)
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.rows import Batch, Rows, Schema
from inclusive_vi.models.gaussian_processes.kernel_scales import choose_scales, squared_exponential
from inclusive_vi.models.regression.generalised_linear import feature_names, warn_of_unused
from inclusive_vi.randomness import Noise

_JITTER = 1e-6  # so that repeated rows do no harm


class GPClassification(Model):
    """P(y = 1) = Phi(f(x)), where f is a Gaussian process with a squared exponential kernel.

    The latent `weights` ~ N(0, I) are f at the training inputs, in the kernel's eigenvectors, largest first.
    What they leave open of f at another input is integrated out exactly. The training inputs are part of
    the model, and so of a saved posterior.

    Args:
        length_scale: The kernel's, in the units of the features as the model gets them. By default the one
            with the best Laplace evidence on a grid.
        amplitude: The prior sd of f. By default chosen in the same way.
        max_inputs: With more rows than this, the weights describe f at a random subset of this size, and
            the rest of f is taken to be independent between rows (Snelson and Ghahramani, 2006).
    """

    origin: Tensor
    inputs: Tensor
    basis: Tensor
    length_scale: Tensor
    amplitude: Tensor

    def __init__(
        self, *, length_scale: float | None = None, amplitude: float | None = None, max_inputs: int = 500
    ) -> None:
        super().__init__()
        require_positive(length_scale=length_scale, amplitude=amplitude)
        require_at_least(1, max_inputs=max_inputs)
        self.given_scales, self.max_inputs = (length_scale, amplitude), max_inputs

    def setup(self, schema: Schema) -> None:
        size, features = min(schema.rows, self.max_inputs), len(feature_names(schema))
        self.register_buffer("origin", torch.zeros(features))
        self.register_buffer("inputs", torch.zeros(size, features))
        self.register_buffer("basis", torch.zeros(size, size))
        self.register_buffer("length_scale", torch.ones(()))
        self.register_buffer("amplitude", torch.ones(()))

    def initialise(self, rows: Rows) -> None:
        warn_of_unused(self, rows)
        size = len(self.inputs)
        if size < rows.count:
            warn(
                f"GPClassification represents f at {size:,} of the {rows.count:,} rows, which approximates "
                "the process. Raise max_inputs for the exact one, at a cubic cost."
            )
        chosen = rows.take(Noise("inputs").permutation(rows.count)[:size].sort().values)
        origin, signs = chosen["x"].double().mean(0), 2 * chosen["y"].double() - 1
        inputs = chosen["x"].double() - origin  # distances lose their precision far from zero
        typical_distance = float(2 * inputs.square().sum(1).mean()) ** 0.5 or 1.0
        length_scale, amplitude = choose_scales(
            lambda length, height: height**2 * squared_exponential(inputs, inputs, length),
            lambda values: log_normal_cdf(signs * values),
            start=(typical_distance, 2.0),
            given=self.given_scales,
        )
        variances, axes = torch.linalg.eigh(squared_exponential(inputs, inputs, length_scale))
        self.origin.copy_(origin)
        self.inputs.copy_(inputs)
        self.basis.copy_((axes * (variances + _JITTER).rsqrt()).flip(1))
        self.length_scale.fill_(length_scale)
        self.amplitude.fill_(amplitude)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        return {"weights": Latent((len(self.inputs),))}

    def log_prior(self, z: Values) -> Tensor:
        return normal_log_prob(z["weights"]).sum()

    def design(self, x: Tensor) -> Tensor:
        """Given the weights, P(y = 1) = Phi(design(x) @ weights)."""
        loadings = squared_exponential(x - self.origin, self.inputs, self.length_scale) @ self.basis
        left_open = (1 - loadings.square().sum(-1, keepdim=True)).clamp_min(0)
        return loadings * (self.amplitude**-2 + left_open).rsqrt()

    def _score(self, z: Values, data: Batch) -> Tensor:
        # As a one-row matrix, which vmap turns into one product and not a batch of them.
        return (z["weights"][None] @ self.design(data["x"]).mT)[0]

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Bernoulli(probs=torch.special.ndtr(self._score(z, data)))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return log_normal_cdf(self._score(z, data) * (2 * data["y"].to(self.basis) - 1))

    def check(self, data: Batch) -> None:
        require_finite(data, "x", "y")
        require_binary(data)
