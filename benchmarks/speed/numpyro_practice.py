"""The practice posteriors for NumPyro, in the same parameterisation as ours."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample

from benchmarks.tools.practice_posteriors import ELECTION_GROUPS

Data = dict[str, Any]


def normals(name: str, count: int, mean: Any = 0.0, sd: Any = 1.0) -> jax.Array:
    return sample(name, dist.Normal(mean, sd).expand([int(count)]))


def schools_centred(data: Data) -> None:
    theta = normals("theta", 8, sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5)))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def radon_slopes(data: Data) -> None:
    county = data["county_idx"].astype(int) - 1
    alpha, beta = (
        normals(
            name,
            data["J"],
            sample(f"mu_{name}", dist.Normal(0, 10)),
            sample(f"sigma_{name}", dist.HalfNormal()),
        )
        for name in ("alpha", "beta")
    )
    mean = alpha[county] + data["floor_measure"] * beta[county]
    sample("y", dist.Normal(mean, sample("sigma_y", dist.HalfNormal())), obs=data["log_radon"])


def seeds(data: Data) -> None:
    design = np.stack([np.ones_like(data["x1"]), data["x1"], data["x2"], data["x1"] * data["x2"]], 1)
    b = normals("b", len(design), 0, sample("tau", dist.Gamma(0.001, 0.001)) ** -0.5)
    sample("n", dist.Binomial(data["N"], logits=design @ normals("alpha", 4, 0, 1000) + b), obs=data["n"])


def falcons(data: Data) -> None:
    design, beta = (
        np.vander(data["year"], 4, increasing=True),
        sample("beta", dist.Uniform(-20, 20).expand([4])),
    )
    eps = normals("eps", len(design), 0, sample("sigma", dist.Uniform(0, 5)))
    sample("C", dist.Poisson(jnp.exp(design @ beta + eps)), obs=data["C"])


def items(data: Data) -> None:
    scales = {name: sample(f"sigma_{name}", dist.HalfCauchy(2)) for name in ("theta", "a", "b")}
    theta = normals("theta", data["J"], 0, scales["theta"])
    a = sample("a", dist.LogNormal(0, scales["a"]).expand([int(data["I"])]))
    b = normals("b", data["I"], sample("mu_b", dist.Normal(0, 5)), scales["b"])
    sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])), obs=data["y"])


def motorcycle(data: Data) -> None:
    def spline(suffix: str) -> jax.Array:
        size = sample(f"sdgp{suffix}", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
        length, basis = sample(f"lscale{suffix}", dist.InverseGamma(1.124909, 0.0177)), data[f"Xgp{suffix}"]
        spectrum = size * jnp.sqrt(np.sqrt(2 * np.pi) * length)
        spectrum *= jnp.exp(-((length * data[f"slambda{suffix}"][:, 0]) ** 2) / 4)
        return basis @ (normals(f"zgp{suffix}", basis.shape[1]) * spectrum)

    mean = sample("Intercept", dist.StudentT(3, -13, 36)) + spline("_1")
    log_sd = sample("Intercept_sigma", dist.StudentT(3, 0, 10)) + spline("_sigma_1")
    sample("Y", dist.Normal(mean, jnp.exp(log_sd)), obs=data["Y"])


def lynx(data: Data) -> None:
    theta = sample("theta", dist.TruncatedNormal(jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2), low=0))
    growth, meeting = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])

    def slope(logs: jax.Array) -> jax.Array:
        return growth + meeting * jnp.exp(logs[::-1])

    def runge_kutta(logs: jax.Array, width: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = slope(logs)
        second = slope(logs + width / 2 * first)
        third = slope(logs + width / 2 * second)
        logs = logs + width / 6 * (first + 2 * second + 2 * third + slope(logs + width * third))
        return logs, logs

    start = jnp.log(sample("z_init", dist.LogNormal(np.log(10), 1).expand([2])))
    path = jax.lax.scan(runge_kutta, start, jnp.full(2 * len(data["y"]), 0.5))[1]
    seen = dist.LogNormal(jnp.vstack([start, path[1::2]]), sample("sigma", dist.LogNormal(-1, 1).expand([2])))
    sample("y", seen, obs=np.vstack([data["y_init"], data["y"]]))


def lsat(data: Data) -> None:
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0).astype(int), 0)
    logits = sample("beta", dist.HalfNormal(100)) * normals("theta", len(answers))[:, None] - normals(
        "alpha", 5, 0, 100
    )
    sample("answers", dist.Bernoulli(logits=logits), obs=answers)


def election(data: Data) -> None:
    black, female = data["black"], data["female"]
    design = np.stack([np.ones_like(black), black, female, data["v_prev_full"], female * black], 1)
    logits, sigma = design @ normals("beta", 5, 0, 10), sample("sigma", dist.HalfNormal().expand([5]))
    for scale, (name, column) in zip(sigma, ELECTION_GROUPS.items(), strict=True):
        logits += (scale * normals(name, data[f"n_{column}"]))[data[column].astype(int) - 1]
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


MODELS = {
    model.__name__: model
    for model in (schools_centred, radon_slopes, seeds, falcons, items, motorcycle, lynx, lsat, election)
}
