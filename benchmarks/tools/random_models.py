"""Small models made at random, each written with torch for the fit and with SciPy for its exact answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.distributions import constraints

import inclusive_vi as ivi

Values = dict[str, Any]


@dataclass
class Likelihood:
    """`roles` says what kind of number each parameter is. `wall` bounds one of them, given the data."""

    roles: dict[str, str]
    in_torch: Callable[[Any, Values, Tensor], Any]
    in_scipy: Callable[[Values, np.ndarray], Any]
    wall: Callable[[np.ndarray], dict[str, tuple[float, float]]] = lambda y: {}
    extremes: tuple[float, ...] = ()


def _regression(name: str, peer: Any) -> Likelihood:
    return Likelihood(
        {"mu": "location", "slope": "slope", "sigma": "scale"},
        lambda d, z, x: getattr(d, name)(z["mu"] + z["slope"] * x, z["sigma"]),
        lambda z, x: peer(z["mu"] + z["slope"] * x, z["sigma"]),
    )


LIKELIHOODS = {
    "Normal": _regression("Normal", stats.norm),
    "Laplace": _regression("Laplace", stats.laplace),
    "Gumbel": _regression("Gumbel", stats.gumbel_r),
    "Cauchy": _regression("Cauchy", stats.cauchy),
    "StudentT": Likelihood(
        {"mu": "location", "sigma": "scale", "df": "shape"},
        lambda d, z, x: d.StudentT(z["df"], z["mu"], z["sigma"]),
        lambda z, x: stats.t(z["df"], z["mu"], z["sigma"]),
    ),
    "LogNormal": Likelihood(
        {"mu": "log", "sigma": "spread"},
        lambda d, z, x: d.LogNormal(z["mu"], z["sigma"]),
        lambda z, x: stats.lognorm(z["sigma"], scale=np.exp(z["mu"])),
    ),
    "Gamma": Likelihood(
        {"shape": "shape", "rate": "scale"},
        lambda d, z, x: d.Gamma(z["shape"], z["rate"]),
        lambda z, x: stats.gamma(z["shape"], scale=1 / z["rate"]),
    ),
    "Weibull": Likelihood(
        {"scale": "scale", "shape": "shape"},
        lambda d, z, x: d.Weibull(z["scale"], z["shape"]),
        lambda z, x: stats.weibull_min(z["shape"], scale=z["scale"]),
    ),
    "Beta": Likelihood(
        {"a": "shape", "b": "shape"},
        lambda d, z, x: d.Beta(z["a"], z["b"]),
        lambda z, x: stats.beta(z["a"], z["b"]),
    ),
    "Poisson": Likelihood(
        {"rate": "scale", "slope": "effect"},
        lambda d, z, x: d.Poisson(z["rate"] * (z["slope"] * x).exp()),
        lambda z, x: stats.poisson(z["rate"] * np.exp(z["slope"] * x)),
        extremes=(0.0,),
    ),
    "NegativeBinomial": Likelihood(
        {"count": "shape", "logit": "logit"},
        lambda d, z, x: d.NegativeBinomial(z["count"], logits=z["logit"]),
        lambda z, x: stats.nbinom(z["count"], special.expit(-z["logit"])),
        extremes=(0.0,),
    ),
    "Bernoulli": Likelihood(
        {"logit": "logit", "slope": "effect"},
        lambda d, z, x: d.Bernoulli(logits=z["logit"] + z["slope"] * x),
        lambda z, x: stats.bernoulli(special.expit(z["logit"] + z["slope"] * x)),
        extremes=(0.0, 1.0),
    ),
    "Binomial": Likelihood(
        {"p": "chance"},
        lambda d, z, x: d.Binomial(20, z["p"]),
        lambda z, x: stats.binom(20, z["p"]),
        extremes=(0.0, 20.0),
    ),
    "Geometric": Likelihood(
        {"p": "chance"},
        lambda d, z, x: d.Geometric(z["p"]),
        lambda z, x: stats.geom(z["p"], loc=-1),
        extremes=(0.0,),
    ),
    "shifted Exponential": Likelihood(
        {"onset": "location", "wait": "scale"},
        lambda d, z, x: d.TransformedDistribution(
            d.Exponential(1 / z["wait"]), [torch.distributions.AffineTransform(z["onset"], 1.0)]
        ),
        lambda z, x: stats.expon(z["onset"], z["wait"]),
        lambda y: {"onset": (-math.inf, y.min())},
    ),
    "Uniform": Likelihood(
        {"top": "scale"},
        lambda d, z, x: d.Uniform(0 * z["top"], z["top"]),
        lambda z, x: stats.uniform(0, z["top"]),
        lambda y: {"top": (y.max(), math.inf)},
    ),
    "Pareto": Likelihood(
        {"least": "scale", "alpha": "shape"},
        lambda d, z, x: d.Pareto(z["least"], z["alpha"]),
        lambda z, x: stats.pareto(z["alpha"], scale=z["least"]),
        lambda y: {"least": (0.0, y.min())},
    ),
}


@dataclass
class Prior:
    """`declared` is whether a hand-written model gives the latent its support, or leaves it to a wall."""

    name: str
    arguments: tuple[float, ...]
    in_scipy: Any
    declared: bool = True

    def in_torch(self, d: Any) -> Any:
        return getattr(d, self.name)(*self.arguments)

    def latent(self) -> ivi.Latent:
        low, high = map(float, self.in_scipy.support())
        if not self.declared or low == -math.inf:
            return ivi.Latent()
        return ivi.Latent(
            support=constraints.positive if high == math.inf else constraints.interval(low, high)
        )


def _real_prior(rng: np.random.Generator, value: float, unit: float) -> Prior:
    width = unit * 10 ** rng.uniform(-2, 2)
    centre = value + width * rng.uniform(-1.5, 1.5)
    if rng.random() < 0.3:  # vague, about the origin
        centre, width = 0.0, max(abs(value), unit) * 10 ** rng.uniform(0, 1.5)
    options = [
        *3 * [Prior("Normal", (centre, width), stats.norm(centre, width))],
        Prior("StudentT", (5.0, centre, width), stats.t(5, centre, width)),
        Prior("Cauchy", (centre, width), stats.cauchy(centre, width)),
        Prior("Laplace", (centre, width), stats.laplace(centre, width)),
        Prior(
            "Uniform", (centre - 2 * width, centre + 2 * width), stats.uniform(centre - 2 * width, 4 * width)
        ),
    ]
    return options[rng.integers(len(options))]


def _positive_prior(rng: np.random.Generator, value: float) -> Prior:
    wide, spread, shape = (
        value * 10 ** rng.uniform(0.05, 1.5),
        10 ** rng.uniform(-2, 0),
        10 ** rng.uniform(0, 3),
    )
    centre = math.log(value) + spread * rng.uniform(-1.5, 1.5)
    options = [
        Prior("LogNormal", (centre, spread), stats.lognorm(spread, scale=math.exp(centre))),
        Prior("Gamma", (shape, shape / value), stats.gamma(shape, scale=value / shape)),
        Prior(
            "InverseGamma",
            (4 + shape, (3 + shape) * value),
            stats.invgamma(4 + shape, scale=(3 + shape) * value),
        ),
        Prior("HalfNormal", (wide,), stats.halfnorm(scale=wide)),
        Prior("HalfCauchy", (wide,), stats.halfcauchy(scale=wide)),
        Prior("Exponential", (1 / wide,), stats.expon(scale=wide)),
        Prior("Uniform", (0.0, wide), stats.uniform(0, wide)),
    ]
    return options[rng.integers(len(options))]


def _parameter(rng: np.random.Generator, role: str, unit: float, x_unit: float) -> tuple[float, Prior]:
    """A true value, and a prior that does not rule it out."""
    if role == "chance":
        a, b = rng.choice([0.5, 1.0, 2.0, 20.0], 2).tolist()
        return float(np.clip(rng.beta(a, b), 0.01, 0.99)), Prior("Beta", (a, b), stats.beta(a, b))
    positive = {"scale": unit, "shape": 10 ** rng.uniform(0, 1.2), "spread": 10 ** rng.uniform(-1.5, 0.2)}
    if role in positive:
        return positive[role], _positive_prior(rng, positive[role])
    centre, size = {
        "location": (unit * rng.choice([0, 10, -100, 10_000]), unit),
        "slope": (0.0, unit / x_unit),
        "effect": (0.0, 0.5 / x_unit),
        "log": (math.log(unit), 1.0),
        "logit": (0.0, 1.0),
    }[role]
    value = float(centre + size * rng.normal())
    return value, _real_prior(rng, value, size)


@dataclass
class RandomModel:
    """`form` is how it is written: as a "density", an ivi "Model" or a "Pyro" program."""

    kind: str
    form: str
    x: np.ndarray
    y: np.ndarray
    truth: dict[str, float]
    priors: dict[str, Prior] = field(default_factory=dict)

    def __str__(self) -> str:
        priors = ", ".join(
            f"{name} ~ {prior.name}({', '.join(f'{number:.4g}' for number in prior.arguments)})"
            + ("" if prior.declared or self.form == "Pyro" else " undeclared")
            for name, prior in self.priors.items()
        )
        same = f" all {self.y[0]:g}" if len(self.y) > 1 and np.ptp(self.y) == 0 else ""
        return f"{self.kind}, {len(self.y)} {self.y.dtype} rows{same}, as a {self.form}; {priors}"

    def bounds(self) -> dict[str, tuple[float, float]]:
        walls, found = LIKELIHOODS[self.kind].wall(self.y.astype(float)), {}
        for name, prior in self.priors.items():
            (low, high), wall = prior.in_scipy.support(), walls.get(name, (-math.inf, math.inf))
            found[name] = (max(low, wall[0]), min(high, wall[1]))
        return found

    def exact_log_density(self, z: dict[str, np.ndarray]) -> np.ndarray:
        columns = self.truth | {name: value[:, None] for name, value in z.items()}
        rows = LIKELIHOODS[self.kind].in_scipy(columns, self.x.astype(float))
        terms = (rows.logpmf if hasattr(rows.dist, "logpmf") else rows.logpdf)(self.y.astype(float))
        return terms.sum(1) + sum(prior.in_scipy.logpdf(z[name]) for name, prior in self.priors.items())

    def fit(self, **options: Any) -> ivi.Posterior:
        x, y, priors = torch.tensor(self.x), torch.tensor(self.y), self.priors
        fixed = {name: torch.tensor(value, dtype=torch.float64) for name, value in self.truth.items()}
        latents = {name: prior.latent() for name, prior in priors.items()}

        def rows(d: Any, z: Values, x: Tensor) -> Any:
            return LIKELIHOODS[self.kind].in_torch(d, fixed | z, x)

        class Written(ivi.Model):
            def latents(self, schema: Any) -> dict[str, ivi.Latent]:
                return latents

            def log_prior(self, z: Values) -> Any:
                return sum(
                    item.in_torch(torch.distributions).log_prob(z[name]) for name, item in priors.items()
                )

            def predictive(self, z: Values, data: Values) -> Any:
                return rows(torch.distributions, z, data["x"])

        def program(x: Tensor, y: Tensor) -> None:
            import pyro

            z = {
                name: pyro.sample(name, prior.in_torch(pyro.distributions)) for name, prior in priors.items()
            }
            with pyro.plate("rows", len(y)):
                pyro.sample("y", rows(pyro.distributions, z, x), obs=y)

        model = Written()
        if self.form == "Model":
            return ivi.fit(model, {"x": x, "y": y}, **options)
        if self.form == "Pyro":
            return ivi.fit(ivi.from_pyro(program, x, y), **options)
        return ivi.fit(
            lambda z: model.log_prior(z) + model.predictive(z, {"x": x}).log_prob(y).sum(),
            latents=latents,
            **options,
        )


def random_model(seed: int) -> RandomModel:
    rng = np.random.default_rng(seed)
    kind = str(rng.choice(list(LIKELIHOODS)))
    likelihood, count = LIKELIHOODS[kind], round(500 ** rng.random())
    unit, x_unit = 10 ** rng.uniform(-4, 6, 2)
    drawn = {
        name: _parameter(rng, role, float(unit), float(x_unit)) for name, role in likelihood.roles.items()
    }
    truth = {name: value for name, (value, _) in drawn.items()}
    priors = {name: prior for name, (_, prior) in drawn.items() if rng.random() < 0.85} or {
        name: prior for name, (_, prior) in drawn.items()
    }
    for prior in priors.values():
        prior.declared = bool(rng.random() < 0.85)
    dtype = np.float32 if rng.random() < 0.3 else np.float64
    x = (x_unit * (rng.normal(size=count) + rng.choice([0, 2]))).astype(dtype)
    y = likelihood.in_scipy(truth, x.astype(float)).rvs(count, random_state=rng).astype(dtype)
    if likelihood.extremes and rng.random() < 0.3:
        y[:] = rng.choice(likelihood.extremes)
    return RandomModel(kind, str(rng.choice(["density", "Model", "Pyro"])), x, y, truth, priors)
