"""Writes references.json by NumPyro's NUTS: python -m tests.models.formula.make_references [CASE ...].

The models and their default priors are written from docs/formulas.md, with no code of the package.
"""

import json
import sys
from itertools import pairwise
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, sample
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size

from tests.models.formula.cases import CASES, CLASSES, OUTCOMES, simulated

COLUMNS = ["age", "area=farm", "area=town"]


def common_effects(x, prefix, centre, unit, intercept=True):
    """The sum of the centred columns' effects, and what the centring adds to the intercept."""
    left = []
    for column in range(x.shape[1]):
        others = np.column_stack([np.ones(len(x)), np.delete(x, column, 1)])
        left.append((x[:, column] - others @ np.linalg.lstsq(others, x[:, column])[0]).std())
    slopes = jnp.stack(
        [
            sample(f"beta[{prefix}{name}]", dist.Normal(0, 2.5 * unit / sd))
            for name, sd in zip(COLUMNS, left, strict=True)
        ]
    )
    eta, shift = (x - x.mean(0)) @ slopes, x.mean(0) @ slopes
    if intercept:
        at_means = sample(f"_{prefix}intercept", dist.Normal(centre, 2.5 * unit))
        deterministic(f"beta[{prefix}intercept]", at_means - shift)
        eta += at_means
    return eta, shift


def group_effects(table, groups, unit):
    eta = 0.0
    for name in [name for name in ("clinic", "nurse") if name in groups]:
        levels, codes = np.unique(table[name], return_inverse=True)
        if "age" not in groups:
            sd = sample(f"sd[intercept|{name}]", dist.Exponential(1 / unit))
            effects = {"intercept": sd * sample(f"_{name}", dist.Normal().expand([len(levels)]))}
        else:
            age = table["age"].to_numpy()
            sds = sample("_sds", dist.Exponential(np.array([1, age.std()]) / unit))
            factor = np.array([[1, -age.mean()], [0, 1]]) @ (
                sds[:, None] * sample("_cor", dist.LKJCholesky(2, 2.0))
            )
            both = factor @ sample("_both", dist.Normal().expand([2, len(levels)]))
            effects, covariance = dict(zip(("intercept", "age"), both, strict=True)), factor @ factor.T
            first = deterministic(f"sd[intercept|{name}]", jnp.sqrt(covariance[0, 0]))
            second = deterministic(f"sd[age|{name}]", jnp.sqrt(covariance[1, 1]))
            deterministic(f"cor[intercept,age|{name}]", covariance[0, 1] / (first * second))
            eta += effects["age"][codes] * age
        eta += effects["intercept"][codes]
        for column, values in effects.items():
            for level, value in zip(levels, values, strict=True):
                deterministic(f"{column}|{name}[{level}]", value)
    return eta


def model(table, likelihood, groups):
    x = np.column_stack([table["age"], table["area"] == "farm", table["area"] == "town"]).astype(float)
    y = table["hits" if likelihood == "binomial" else OUTCOMES[likelihood]].to_numpy()
    if likelihood in ("categorical", "ordinal"):
        y = np.array([CLASSES.index(word) for word in y])
    if likelihood == "categorical":
        etas = [common_effects(x, f"{name}~", 0.0, 1.0)[0] for name in CLASSES[1:]]
        return sample("y", dist.Categorical(logits=jnp.stack([jnp.zeros(len(y)), *etas], 1)), obs=y)
    exposure = table["years"].to_numpy() if "poisson" in likelihood else np.ones(len(y))
    centre, unit = 0.0, 1.0
    if likelihood in ("normal", "student_t"):
        centre, unit = y.mean(), y.std()
    elif likelihood not in ("bernoulli", "binomial", "ordinal"):
        centre = np.log(y.sum() / exposure.sum())
    eta, shift = common_effects(x, "", centre, unit, intercept=likelihood != "ordinal")
    eta += np.log(exposure) + group_effects(table, groups, unit)

    if likelihood == "ordinal":
        cuts = sample("_cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (len(CLASSES) - 1,)))
        numpyro.factor("cut prior", dist.Normal(0, 5).log_prob(cuts).sum())
        for (lower, upper), cut in zip(pairwise(CLASSES), cuts, strict=True):
            deterministic(f"cutpoints[{lower}|{upper}]", cut + shift)
        outcome = dist.OrderedLogistic(eta, cuts)
    elif likelihood == "normal":
        outcome = dist.Normal(eta, sample("sigma", dist.Exponential(1 / unit)))
    elif likelihood == "student_t":
        outcome = dist.StudentT(
            sample("nu", dist.Gamma(2, 0.1)), eta, sample("sigma", dist.Exponential(1 / unit))
        )
    elif likelihood == "bernoulli":
        outcome, y = dist.Bernoulli(logits=eta), (y == "yes").astype(int)
    elif likelihood == "binomial":
        outcome = dist.Binomial(table["tries"].to_numpy(), logits=eta)
    elif "poisson" in likelihood:
        outcome = dist.Poisson(jnp.exp(eta))
    elif likelihood == "gamma":
        shape = sample("shape", dist.LogNormal(1, 2.5))
        outcome = dist.Gamma(shape, shape / jnp.exp(eta))
    else:
        outcome = dist.NegativeBinomial2(jnp.exp(eta), 1 / sample("dispersion", dist.HalfCauchy(1)))
    if likelihood.startswith("zero_inflated"):
        outcome = dist.ZeroInflatedDistribution(outcome, gate=sample("zero_share", dist.Beta(1, 1)))
    return sample("y", outcome, obs=y)


def reference(likelihood, groups):
    table = simulated()
    kernel = numpyro.infer.NUTS(
        lambda: model(table, likelihood, groups), target_accept_prob=0.95 if groups else 0.8
    )
    sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=20_000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = {name: np.asarray(values) for name, values in sampler.get_samples().items() if name[0] != "_"}
    return {
        "least_ess": round(min(float(effective_sample_size(values[None])) for values in draws.values())),
        "divergences": int(sampler.get_extra_fields()["diverging"].sum()),
        "moments": {name: f"{values.mean():.6g} {values.std():.4g}" for name, values in draws.items()},
    }


if __name__ == "__main__":
    numpyro.enable_x64()
    path = Path(__file__).with_name("references.json")
    references = json.loads(path.read_text()) if sys.argv[1:] else {}
    references |= {name: reference(*CASES[name]) for name in sys.argv[1:] or CASES}
    path.write_text(json.dumps(references, indent=1) + "\n")
