"""The textbook analyses in NumPyro, written from docs/formulas.md with no code of the package.

Each model takes its table, and names what it draws as our summary does. A name that starts with _ is not compared.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import deterministic, factor, sample
from numpyro import distributions as dist
from scipy.interpolate import CubicSpline

TIMES = [10.0, 20.0, 30.0, 40.0]


def _linear(columns: pd.DataFrame, centre: float, unit: float = 1.0, prefix: str = "") -> Callable:
    """A function from such columns to eta, under the default priors."""
    x = columns.to_numpy(float)
    means, slopes = x.mean(0), []
    for place, name in enumerate(columns):
        others = np.column_stack([np.ones(len(x)), np.delete(x, place, 1)])
        left = (x[:, place] - others @ np.linalg.lstsq(others, x[:, place])[0]).std()
        slopes.append(sample(f"beta[{prefix}{name}]", dist.Normal(0, 2.5 * unit / left)))
    beta, at_means = jnp.array(slopes), sample(f"_{prefix}intercept", dist.Normal(centre, 2.5 * unit))
    deterministic(f"beta[{prefix}intercept]", at_means - means @ beta)
    return lambda new: at_means + (new.to_numpy(float) - means) @ beta


def _groups(column: pd.Series, unit: float = 1.0) -> jax.Array:
    levels, codes = np.unique(column, return_inverse=True)
    sd = sample(f"sd[intercept|{column.name}]", dist.Exponential(1 / unit))
    effects = sd * sample("_effects", dist.Normal().expand([len(levels)]))
    for level, effect in zip(levels, effects, strict=True):
        deterministic(f"intercept|{column.name}[{level}]", effect)
    return effects[codes]


def _dummies(column: pd.Series) -> pd.DataFrame:
    return pd.get_dummies(column, prefix=column.name, prefix_sep="=", drop_first=True)


def bcg(table: pd.DataFrame) -> None:
    y = table["effect"].to_numpy()
    mean = sample("beta[intercept]", dist.Normal(y.mean(), 2.5 * y.std()))
    sample("y", dist.Normal(mean + _groups(table["Study"], y.std()), table["error"].to_numpy()), obs=y)


def lung(table: pd.DataFrame) -> None:
    x, y = table[["age"]].join(_dummies(table["sex"])), table["time"].to_numpy(float)
    shape = sample("shape", dist.LogNormal(0.5, 1.5))
    scale = jnp.exp(_linear(x, np.log(y.mean()))(x) - jax.scipy.special.gammaln(1 + 1 / shape))
    died = table["status"].to_numpy() == 2
    factor("y", jnp.where(died, dist.Weibull(scale, shape).log_prob(y), -((y / scale) ** shape)).sum())


def gasoline(table: pd.DataFrame) -> None:
    x = _dummies(table["batch"]).join(table["temp"])
    mean, precision = jax.nn.sigmoid(_linear(x, 0.0)(x)), sample("precision", dist.LogNormal(2.5, 2.5))
    sample("y", dist.BetaProportion(mean, precision), obs=table["yield"].to_numpy())


def sleepstudy(table: pd.DataFrame) -> None:
    days, (levels, codes) = table["Days"].to_numpy(), np.unique(table["Subject"], return_inverse=True)
    positive = dist.FoldedDistribution(dist.StudentT(3, 0, 59.3))
    sds = jnp.stack([sample(f"sd[{name}|Subject]", positive) for name in ("intercept", "Days")])
    lower = sample("_cor", dist.LKJCholesky(2, 1.0))
    deterministic("cor[intercept,Days|Subject]", lower[1, 0])
    effects = sds[:, None] * lower @ sample("_effects", dist.Normal().expand([2, len(levels)]))
    for name, row in zip(("intercept", "Days"), effects, strict=True):
        for level, effect in zip(levels, row, strict=True):
            deterministic(f"{name}|Subject[{level}]", effect)
    slope = sample("beta[Days]", dist.Normal(0, 2.5 * table["Reaction"].std(ddof=0) / days.std()))
    at_zero = deterministic(
        "beta[intercept]", sample("_at_mean", dist.StudentT(3, 288.7, 59.3)) - slope * days.mean()
    )
    eta = at_zero + effects[0, codes] + (slope + effects[1, codes]) * days
    sample("y", dist.Normal(eta, sample("sigma", positive)), obs=table["Reaction"].to_numpy())


def _wiggles(x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Columns at `at` whose coefficients are independent under the penalty, which is found by quadrature."""
    knots, grid = np.quantile(np.unique(x), np.linspace(0, 1, 20)), np.linspace(x.min(), x.max(), 20_001)
    spline = CubicSpline(knots, np.eye(20), bc_type="natural")
    values, vectors = np.linalg.eigh(spline(grid, 2).T @ spline(grid, 2))
    weights = vectors[:, 2:] / np.sqrt(values[2:])
    line = np.linalg.lstsq(np.vander(x, 2), spline(x) @ weights)[0]
    size = np.linalg.norm(spline(x) @ weights - np.vander(x, 2) @ line) / np.sqrt(len(x))
    return (spline(at) @ weights - np.vander(at, 2) @ line) / size


def mcycle(table: pd.DataFrame) -> None:
    x, y = table["times"].to_numpy(), table["accel"].to_numpy()
    every = pd.DataFrame({"times": np.append(x, TIMES)})
    basis, curves = _wiggles(x, every["times"].to_numpy()), []
    for prefix, centre, unit in (("", y.mean(), y.std()), ("sigma~", np.log(y.std()), 1.0)):
        sd = sample(f"sd[{prefix}s(times)]", dist.FoldedDistribution(dist.StudentT(3, 0, 2.5 * unit)))
        wiggles = sample(f"_{prefix}wiggles", dist.Normal(0, sd).expand([basis.shape[1]]))
        curves.append(_linear(table[["times"]], centre, unit, prefix)(every) + basis @ wiggles)
    for time, mean in zip(TIMES, curves[0][len(x) :], strict=True):
        deterministic(f"mean at {time:g}", mean)
    sample("y", dist.Normal(curves[0][: len(x)], jnp.exp(curves[1][: len(x)])), obs=y)


def epil(table: pd.DataFrame) -> None:
    x, y = _dummies(table["trt"]).join(table[["lbase", "lage", "V4"]]), table["y"].to_numpy()
    eta, effects = _linear(x, np.log(y.mean())), _groups(table["subject"])
    rates = [jnp.exp(eta(x.assign(**{"trt=progabide": value})) + effects).mean() for value in (0, 1)]
    deterministic("trt: progabide / placebo", rates[1] / rates[0])
    sample("y", dist.Poisson(jnp.exp(eta(x) + effects)), obs=y)


def cbpp(table: pd.DataFrame) -> None:
    x = _dummies(table["period"])
    eta, effects = _linear(x, 0.0), _groups(table["herd"])
    risks = [jax.nn.sigmoid(eta(0 * x + (x.columns == f"period={each}")) + effects).mean() for each in (1, 4)]
    deterministic("period: 4 - 1", risks[1] - risks[0])
    sample(
        "y",
        dist.Binomial(table["size"].to_numpy(), logits=eta(x) + effects),
        obs=table["incidence"].to_numpy(),
    )


def long_run(name: str, table: pd.DataFrame, draws: int) -> tuple[pd.DataFrame, int]:
    """The mean, sd and effective size of each quantity, and the number of divergences."""
    numpyro.enable_x64()
    model, start = partial(globals()[name], table), numpyro.infer.init_to_median(num_samples=200)
    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.9, dense_mass=True, init_strategy=start)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=2000, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0))
    moments = {
        key: (values.mean(), values.std(), float(numpyro.diagnostics.effective_sample_size(values[None])))
        for key, values in jax.device_get(sampler.get_samples()).items()
        if not key.startswith("_")
    }
    divergences = int(sampler.get_extra_fields()["diverging"].sum())
    return pd.DataFrame(moments, ["mean", "sd", "ess"]).T, divergences
