"""Linear, probit and logistic regression."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, HalfNormal, Normal, constraints

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.modelling.densities import (
    half_normal_log_prob,
    log_normal_cdf,
    log_sigmoid,
    normal_log_prob,
    require_binary,
    require_finite,
    require_positive,
)
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import Model, Statement
from inclusive_vi.modelling.rows import Batch, Rows, Schema


def refuse_many_classes(schema: Schema) -> None:
    """Their codes would pass for numbers."""
    if len(classes := schema.labels.get("y", [])) > 2:
        raise InclusiveVIError(
            f"The target holds {len(classes)} different words ('{classes[0]}', '{classes[1]}', '{classes[2]}'"
            f"{', ...' * (len(classes) > 3)}), but this model takes numbers or two classes. Use Formula, which "
            "has categorical and ordinal likelihoods, or keep two classes with data.where."
        )


def feature_names(schema: Schema) -> list[str]:
    if len(schema.shape("x")) != 1 or schema.shape("y") != ():
        raise InclusiveVIError(
            f"A regression needs 'x' of shape (rows, features) and 'y' of shape (rows,), but one row of each has "
            f"shape {schema.shape('x')} and {schema.shape('y')}."
        )
    refuse_many_classes(schema)
    return schema.labels.get("x") or [str(index) for index in range(schema.shape("x")[0])]


def warn_of_unused(model: Model, rows: Rows) -> None:
    """A column in data.groups is no longer a feature. A user's subclass may have a use for it."""
    unused = [name for name in rows.schema().shapes if name not in ("x", "y")]
    if unused and type(model).__module__.startswith("inclusive_vi."):
        warn(
            f"{type(model).__name__} uses only the features and the target, so '{unused[0]}' has no effect. "
            "For an effect of each group, list the column in data.categorical and not in data.groups."
        )


class Regression(Model):
    """Coefficients `beta` ~ N(0, prior_scale^2 I), of which the first is the intercept if there is one."""

    def __init__(self, *, prior_scale: float = 1.0, intercept: bool = True) -> None:
        super().__init__()
        require_positive(prior_scale=prior_scale)
        self.prior_scale, self.intercept = prior_scale, intercept

    def initialise(self, rows: Rows) -> None:
        warn_of_unused(self, rows)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        names = ["intercept"] * self.intercept + feature_names(schema)
        return {"beta": Latent((len(names),), labels=names)}

    def log_prior(self, z: Values) -> Tensor:
        return normal_log_prob(z["beta"], self.prior_scale).sum()

    def coefficients(self, z: Values) -> tuple[Tensor | None, Tensor]:
        """The intercept and the slopes, for any leading axes of draws."""
        return (z["beta"][..., 0], z["beta"][..., 1:]) if self.intercept else (None, z["beta"])

    def linear_predictor(self, z: Values, data: Batch) -> Tensor:
        intercept, slopes = self.coefficients(z)
        # As a fresh matrix: under vmap a vector or a view becomes a batched product, which is far slower.
        product = (slopes.clone()[None] @ data["x"].to(slopes.dtype).mT)[0]
        return product if intercept is None else product + intercept

    def check(self, data: Batch) -> None:
        require_finite(data, "x", "y")


class LinearRegression(Regression):
    """y ~ N(x beta, sigma^2).

    Args:
        prior_scale: The prior sd of each coefficient. By default 10 times the target's root mean square,
            which says little on any scale so long as the features are standardised.
        intercept: Whether to add one.
        noise_scale: A known sigma. By default sigma is a latent, half-normal with the same scale.
    """

    scale: Tensor

    def __init__(
        self, *, prior_scale: float | None = None, intercept: bool = True, noise_scale: float | None = None
    ) -> None:
        super().__init__(prior_scale=1.0 if prior_scale is None else prior_scale, intercept=intercept)
        require_positive(noise_scale=noise_scale)
        self.noise_scale, self.scale_from_data = noise_scale, prior_scale is None
        self.register_buffer("scale", torch.tensor(self.prior_scale, dtype=torch.float64))

    def initialise(self, rows: Rows) -> None:
        super().initialise(rows)
        if self.scale_from_data:
            squares = sum(float(batch["y"].double().square().sum()) for batch in rows.chunks(2**16))
            self.scale.fill_(10 * (squares / rows.count) ** 0.5 or 1.0)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        noise = {"sigma": Latent(support=constraints.positive)} if self.noise_scale is None else {}
        return super().latents(schema) | noise

    def log_prior(self, z: Values) -> Tensor:
        log_prior = normal_log_prob(z["beta"], self.scale).sum()
        if self.noise_scale is not None:
            return log_prior
        return log_prior + half_normal_log_prob(z["sigma"] / self.scale) - self.scale.log()

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Normal(self.linear_predictor(z, data), self.noise_scale or z["sigma"])

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return normal_log_prob(data["y"] - self.linear_predictor(z, data), self.noise_scale or z["sigma"])

    def _statement(self, schema: Schema) -> Statement:
        priors = {"beta": f"Normal(0, {self.scale:.3g})"}
        if self.noise_scale is None:
            priors["sigma"] = f"HalfNormal({self.scale:.3g})"
        return Statement(f"y ~ Normal(x beta, {self.noise_scale or 'sigma'})", priors)


class BinaryRegression(Regression):
    def margin(self, z: Values, data: Batch) -> Tensor:
        return self.linear_predictor(z, data) * (2 * data["y"].to(z["beta"].dtype) - 1)

    def check(self, data: Batch) -> None:
        super().check(data)
        require_binary(data)


class ProbitRegression(BinaryRegression):
    """P(y = 1) = Phi(x beta).

    Args:
        prior_scale: The prior sd of each coefficient.
        intercept: Whether to add one.
    """

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Bernoulli(probs=torch.special.ndtr(self.linear_predictor(z, data)))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return log_normal_cdf(self.margin(z, data))

    def _statement(self, schema: Schema) -> Statement:
        return Statement("y ~ Bernoulli(Phi(x beta))", {"beta": f"Normal(0, {self.prior_scale:.3g})"})


class LogisticRegression(BinaryRegression):
    """P(y = 1) = sigmoid(x beta).

    Args:
        prior_scale: The prior sd of each coefficient.
        intercept: Whether to add one.
    """

    def predictive(self, z: Values, data: Batch) -> Distribution:
        return Bernoulli(logits=self.linear_predictor(z, data))

    def log_likelihood(self, z: Values, data: Batch) -> Tensor:
        return log_sigmoid(self.margin(z, data))

    def _statement(self, schema: Schema) -> Statement:
        return Statement("y ~ Bernoulli(sigmoid(x beta))", {"beta": f"Normal(0, {self.prior_scale:.3g})"})


class HierarchicalLogisticRegression(LogisticRegression):
    """logit = x beta + alpha, with beta ~ N(0, sigma_beta^2 I), alpha ~ N(0, sigma_alpha^2), half-normal scales.

    Kim et al. (2021), D.1, in the form that their code has.
    """

    def __init__(self) -> None:
        super().__init__(intercept=False)

    def latents(self, schema: Schema) -> dict[str, Latent]:
        scale = Latent(support=constraints.positive)
        return super().latents(schema) | {"alpha": Latent(), "sigma_beta": scale, "sigma_alpha": scale}

    def coefficients(self, z: Values) -> tuple[Tensor | None, Tensor]:
        return z["alpha"], z["beta"]

    def log_prior(self, z: Values) -> Tensor:
        scales = half_normal_log_prob(z["sigma_beta"]) + half_normal_log_prob(z["sigma_alpha"])
        slopes = normal_log_prob(z["beta"], z["sigma_beta"]).sum()
        return scales + slopes + normal_log_prob(z["alpha"], z["sigma_alpha"])

    def _statement(self, schema: Schema) -> Statement:
        priors = {name: f"Normal(0, sigma_{name})" for name in ("beta", "alpha")}
        priors |= dict.fromkeys(("sigma_beta", "sigma_alpha"), "HalfNormal(1)")
        return Statement("y ~ Bernoulli(sigmoid(x beta + alpha))", priors)

    def _top_priors(self, z: Values) -> dict[str, tuple[Tensor, Distribution]]:
        return {name: (z[name], HalfNormal(1.0)) for name in ("sigma_beta", "sigma_alpha")}
