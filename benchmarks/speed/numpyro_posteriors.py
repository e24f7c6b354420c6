"""The reference posteriors for NumPyro, written as its documentation advises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

Data = dict[str, Any]


def flat(name: str, support: constraints.Constraint, shape: tuple[int, ...] = ()) -> jax.Array:
    return sample(name, dist.ImproperUniform(support, (), shape))


def eight_schools_noncentered(data: Data) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = deterministic("theta", mu + tau * sample("r", dist.Normal().expand([8])))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def kidscore_momiq(data: Data) -> None:
    beta, sigma = flat("beta", constraints.real, (2,)), sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(beta[0] + beta[1] * data["mom_iq"], sigma), obs=data["kid_score"])


def autoregression(data: Data) -> None:
    order, y = data["K"], data["y"]
    lags = jnp.stack([y[order - lag : -lag] for lag in range(1, order + 1)], 1)
    alpha, beta = sample("alpha", dist.Normal(0, 10)), sample("beta", dist.Normal(0, 10).expand([order]))
    sample("y", dist.Normal(alpha + lags @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=y[order:])


def garch11(data: Data) -> None:
    mu, alpha0 = flat("mu", constraints.real), flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = deterministic("beta1", flat("share", constraints.unit_interval) * (1 - alpha1))
    factor("jacobian", jnp.log1p(-alpha1))
    shocks = alpha0 + alpha1 * (data["y"] - mu) ** 2
    _, variances = jax.lax.scan(lambda last, shock: (shock + beta1 * last, last), data["sigma1"] ** 2, shocks)
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=data["y"])


def gp_regr(data: Data) -> None:
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    kernel = alpha**2 * jnp.exp(-((data["x"][:, None] - data["x"]) ** 2) / (2 * rho**2))
    covariance = kernel + sample("sigma", dist.HalfNormal(1)) * jnp.eye(len(kernel))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(kernel)), covariance), obs=data["y"])


def low_dim_gauss_mix(data: Data) -> None:
    mu, sigma = flat("mu", constraints.ordered_vector, (2,)), sample("sigma", dist.HalfNormal(2).expand([2]))
    theta = sample("theta", dist.Beta(5, 5))
    first = jnp.log(theta) + dist.Normal(mu[0], sigma[0]).log_prob(data["y"])
    second = jnp.log1p(-theta) + dist.Normal(mu[1], sigma[1]).log_prob(data["y"])
    factor("y", dist.Normal(0, 2).log_prob(mu).sum() + jnp.logaddexp(first, second).sum())


def diamonds(data: Data) -> None:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    b = sample("b", dist.Normal().expand([centred.shape[1]]))
    intercept = sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    sample("y", dist.Normal(intercept + centred @ b, sigma), obs=data["Y"])


def blr(data: Data) -> None:
    beta = sample("beta", dist.Normal(0, 10).expand([data["D"]]))
    sample("y", dist.Normal(data["X"] @ beta, sample("sigma", dist.HalfNormal(10))), obs=data["y"])


MODELS = {
    model.__name__: model
    for model in (
        eight_schools_noncentered,
        kidscore_momiq,
        garch11,
        gp_regr,
        low_dim_gauss_mix,
        diamonds,
        blr,
    )
} | {"arK": autoregression}
