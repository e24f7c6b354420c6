"""Eight posteriors of posteriordb, written as a user would, for the tests and the benchmarks."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Cauchy, Gamma, MultivariateNormal, Normal, StudentT, constraints

import inclusive_vi as ivi

Values = dict[str, Tensor]
POSITIVE = ivi.Latent(support=constraints.positive)
UNIT = ivi.Latent(support=constraints.unit_interval)


def posteriors_folder() -> Path:
    return Path(os.environ.get("INCLUSIVE_VI_POSTERIORS", "data/posteriors"))


@dataclass
class Problem:
    """`report` turns draws into the quantities that the reference describes."""

    log_density: Callable[[Values], Tensor]
    latents: dict[str, ivi.Latent]
    report: Callable[[Values], Values] = dict
    reference: dict[str, dict[str, float]] = field(default_factory=dict)

    def errors(self, draws: Values) -> tuple[float, float]:
        """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
        return reference_errors(self.report(draws), self.reference)


def reference_errors(quantities: Values, reference: dict[str, dict[str, float]]) -> tuple[float, float]:
    mean_errors, sd_errors = [], []
    for entry, expected in reference.items():
        name, _, index = entry.rstrip("]").partition("[")
        values = quantities[name][:, int(index) - 1] if index else quantities[name]
        mean_errors.append(abs(float(values.mean()) - expected["mean"]) / expected["sd"])
        sd_errors.append(abs(float(values.std()) / expected["sd"] - 1))
    return max(mean_errors), max(sd_errors)


def eight_schools_noncentered(data: Values) -> Problem:
    def log_density(z: Values) -> Tensor:
        prior = (
            Normal(0, 5).log_prob(z["mu"])
            + Cauchy(0, 5).log_prob(z["tau"])
            + Normal(0, 1).log_prob(z["r"]).sum()
        )
        return prior + Normal(z["mu"] + z["tau"] * z["r"], data["sigma"]).log_prob(data["y"]).sum()

    latents = {"mu": ivi.Latent(), "tau": POSITIVE, "r": ivi.Latent((8,))}
    return Problem(
        log_density, latents, lambda z: z | {"theta": z["mu"][:, None] + z["tau"][:, None] * z["r"]}
    )


def kidscore_momiq(data: Values) -> Problem:
    def log_density(z: Values) -> Tensor:
        scores = Normal(z["beta"][0] + z["beta"][1] * data["mom_iq"], z["sigma"])
        return Cauchy(0, 2.5).log_prob(z["sigma"]) + scores.log_prob(data["kid_score"]).sum()

    return Problem(log_density, {"beta": ivi.Latent((2,)), "sigma": POSITIVE})


def autoregression(data: Values) -> Problem:
    order = int(data["K"])
    lags = data["y"].unfold(0, order, 1)[:-1].flip(1)

    def log_density(z: Values) -> Tensor:
        prior = Normal(0, 10).log_prob(z["alpha"]) + Normal(0, 10).log_prob(z["beta"]).sum()
        steps = Normal(z["alpha"] + lags @ z["beta"], z["sigma"])
        return prior + Cauchy(0, 2.5).log_prob(z["sigma"]) + steps.log_prob(data["y"][order:]).sum()

    return Problem(log_density, {"alpha": ivi.Latent(), "beta": ivi.Latent((order,)), "sigma": POSITIVE})


def garch11(data: Values) -> Problem:
    def log_density(z: Values) -> Tensor:
        beta1 = z["share"] * (1 - z["alpha1"])
        shocks = z["alpha0"] + z["alpha1"] * (data["y"] - z["mu"]) ** 2
        _, variances = ivi.scan(lambda last, shock: (shock + beta1 * last, last), data["sigma1"] ** 2, shocks)
        likelihood = Normal(z["mu"], variances.sqrt()).log_prob(data["y"]).sum()
        return likelihood + torch.log1p(-z["alpha1"])  # the Jacobian from share to beta1

    latents = {"mu": ivi.Latent(), "alpha0": POSITIVE, "alpha1": UNIT, "share": UNIT}
    return Problem(log_density, latents, lambda z: z | {"beta1": z["share"] * (1 - z["alpha1"])})


def gp_regr(data: Values) -> Problem:
    squared_distances = (data["x"][:, None] - data["x"]) ** 2

    def log_density(z: Values) -> Tensor:
        prior = Gamma(25.0, 4.0).log_prob(z["rho"]) + Normal(0, 2).log_prob(z["alpha"])
        kernel = z["alpha"] ** 2 * torch.exp(-squared_distances / (2 * z["rho"] ** 2))
        outputs = MultivariateNormal(
            torch.zeros_like(data["y"]), kernel + z["sigma"] * torch.eye(len(kernel))
        )
        return prior + Normal(0, 1).log_prob(z["sigma"]) + outputs.log_prob(data["y"])

    return Problem(log_density, {"rho": POSITIVE, "alpha": POSITIVE, "sigma": POSITIVE})


def low_dim_gauss_mix(data: Values) -> Problem:
    def log_density(z: Values) -> Tensor:
        prior = (Normal(0, 2).log_prob(z["mu"]) + Normal(0, 2).log_prob(z["sigma"])).sum()
        first = z["theta"].log() + Normal(z["mu"][0], z["sigma"][0]).log_prob(data["y"])
        second = torch.log1p(-z["theta"]) + Normal(z["mu"][1], z["sigma"][1]).log_prob(data["y"])
        return prior + Beta(5.0, 5.0).log_prob(z["theta"]) + torch.logaddexp(first, second).sum()

    latents = {
        "mu": ivi.Latent((2,), ivi.ordered),
        "sigma": ivi.Latent((2,), constraints.positive),
        "theta": UNIT,
    }
    return Problem(log_density, latents)


def diamonds(data: Values) -> Problem:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def log_density(z: Values) -> Tensor:
        prior = Normal(0, 1).log_prob(z["b"]).sum() + StudentT(3, 8, 10).log_prob(z["Intercept"])
        prices = Normal(z["Intercept"] + centred @ z["b"], z["sigma"])
        return prior + StudentT(3, 0, 10).log_prob(z["sigma"]) + prices.log_prob(data["Y"]).sum()

    return Problem(
        log_density, {"b": ivi.Latent((centred.shape[1],)), "Intercept": ivi.Latent(), "sigma": POSITIVE}
    )


def blr(data: Values) -> Problem:
    def log_density(z: Values) -> Tensor:
        prior = Normal(0, 10).log_prob(z["beta"]).sum() + Normal(0, 10).log_prob(z["sigma"])
        return prior + Normal(data["X"] @ z["beta"], z["sigma"]).log_prob(data["y"]).sum()

    return Problem(log_density, {"beta": ivi.Latent((data["X"].shape[1],)), "sigma": POSITIVE})


BUILDERS = {
    "eight_schools_noncentered": eight_schools_noncentered,
    "kidscore_momiq": kidscore_momiq,
    "arK": autoregression,
    "garch11": garch11,
    "gp_regr": gp_regr,
    "low_dim_gauss_mix": low_dim_gauss_mix,
    "diamonds": diamonds,
    "blr": blr,
}


def read(name: str) -> dict[str, Any]:
    return json.loads((posteriors_folder() / f"{name}.json").read_text())


def load_problem(name: str) -> Problem:
    stored = read(name)
    problem = BUILDERS[name](
        {key: torch.tensor(value, dtype=torch.float64) for key, value in stored["data"].items()}
    )
    problem.reference = stored["reference"]
    return problem
