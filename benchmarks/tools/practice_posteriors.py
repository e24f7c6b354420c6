"""Nine hierarchies, item-response models, splines and ODEs of posteriordb, each written as it is stated."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Cauchy,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    Poisson,
    StudentT,
    constraints,
)

import inclusive_vi as ivi

Values = dict[str, Tensor]
Written = tuple[Callable[[Values], Tensor], dict[str, ivi.Latent]]
#: The worst of hundreds of coordinates holds the reference's Monte Carlo error as well as a fit's.
RIGHT = 0.15


def real(*shape: int) -> ivi.Latent:
    return ivi.Latent(shape)


def positive(*shape: int) -> ivi.Latent:
    return ivi.Latent(shape, constraints.positive)


def total(*terms: Tensor) -> Tensor:
    return sum((term.sum() for term in terms[1:]), terms[0].sum())


def schools_centred(data: Values) -> Written:
    def log_density(z: Values) -> Tensor:
        return total(
            Normal(0, 5).log_prob(z["mu"]),
            Cauchy(0, 5).log_prob(z["tau"]),
            Normal(z["mu"], z["tau"]).log_prob(z["theta"]),
            Normal(z["theta"], data["sigma"]).log_prob(data["y"]),
        )

    return log_density, {"mu": real(), "tau": positive(), "theta": real(8)}


def radon_slopes(data: Values) -> Written:
    county, counties = data["county_idx"].long() - 1, int(data["J"])

    def log_density(z: Values) -> Tensor:
        mean = z["alpha"][county] + data["floor_measure"] * z["beta"][county]
        return total(
            *(Normal(0, 1).log_prob(z[name]) for name in ("sigma_y", "sigma_alpha", "sigma_beta")),
            *(Normal(0, 10).log_prob(z[name]) for name in ("mu_alpha", "mu_beta")),
            Normal(z["mu_alpha"], z["sigma_alpha"]).log_prob(z["alpha"]),
            Normal(z["mu_beta"], z["sigma_beta"]).log_prob(z["beta"]),
            Normal(mean, z["sigma_y"]).log_prob(data["log_radon"]),
        )

    scales = dict.fromkeys(("sigma_y", "sigma_alpha", "sigma_beta"), positive())
    return log_density, scales | {
        "mu_alpha": real(),
        "mu_beta": real(),
        "alpha": real(counties),
        "beta": real(counties),
    }


def seeds(data: Values) -> Written:
    design = torch.stack([torch.ones_like(data["x1"]), data["x1"], data["x2"], data["x1"] * data["x2"]], 1)

    def log_density(z: Values) -> Tensor:
        return total(
            Normal(0, 1000).log_prob(z["alpha"]),
            Gamma(0.001, 0.001).log_prob(z["tau"]),
            Normal(0, z["tau"] ** -0.5).log_prob(z["b"]),
            Binomial(data["N"], logits=design @ z["alpha"] + z["b"]).log_prob(data["n"]),
        )

    return log_density, {"alpha": real(4), "tau": positive(), "b": real(len(design))}


def falcons(data: Values) -> Written:
    design = torch.linalg.vander(data["year"], N=4)

    def log_density(z: Values) -> Tensor:
        counts = Poisson((design @ z["beta"] + z["eps"]).exp())
        return total(Normal(0, z["sigma"]).log_prob(z["eps"]), counts.log_prob(data["C"]))

    return log_density, {
        "beta": ivi.Latent((4,), constraints.interval(-20, 20)),
        "sigma": ivi.Latent((), constraints.interval(0, 5)),
        "eps": real(len(design)),
    }


def items(data: Values) -> Written:
    scales, (questions, people) = ("sigma_theta", "sigma_a", "sigma_b"), data["y"].shape

    def log_density(z: Values) -> Tensor:
        return total(
            *(Cauchy(0, 2).log_prob(z[name]) for name in scales),
            Normal(0, 5).log_prob(z["mu_b"]),
            Normal(0, z["sigma_theta"]).log_prob(z["theta"]),
            LogNormal(0, z["sigma_a"]).log_prob(z["a"]),
            Normal(z["mu_b"], z["sigma_b"]).log_prob(z["b"]),
            Bernoulli(logits=z["a"][:, None] * (z["theta"] - z["b"][:, None])).log_prob(data["y"]),
        )

    latents = {"mu_b": real(), "theta": real(people), "a": positive(questions), "b": real(questions)}
    return log_density, dict.fromkeys(scales, positive()) | latents


def motorcycle(data: Values) -> Written:
    def spline(z: Values, suffix: str) -> tuple[Tensor, Tensor]:
        """Its values and its log prior."""
        size, length, weights = (z[name + suffix] for name in ("sdgp", "lscale", "zgp"))
        spectrum = size * (math.sqrt(2 * math.pi) * length).sqrt()
        spectrum = spectrum * (-((length * data["slambda" + suffix][:, 0]) ** 2) / 4).exp()
        return data["Xgp" + suffix] @ (weights * spectrum), total(
            StudentT(3, 0, 36).log_prob(size),
            InverseGamma(1.124909, 0.0177).log_prob(length),
            Normal(0, 1).log_prob(weights),
        )

    def log_density(z: Values) -> Tensor:
        (mean, mean_prior), (log_sd, sd_prior) = spline(z, "_1"), spline(z, "_sigma_1")
        return total(
            mean_prior + sd_prior,
            StudentT(3, -13, 36).log_prob(z["Intercept"]),
            StudentT(3, 0, 10).log_prob(z["Intercept_sigma"]),
            Normal(z["Intercept"] + mean, (z["Intercept_sigma"] + log_sd).exp()).log_prob(data["Y"]),
        )

    latents = {"Intercept": real(), "Intercept_sigma": real()}
    for suffix in ("_1", "_sigma_1"):
        latents |= {f"sdgp{suffix}": positive(), f"lscale{suffix}": positive()}
        latents[f"zgp{suffix}"] = real(data["Xgp" + suffix].shape[1])
    return log_density, latents


def lynx(data: Values) -> Written:
    observed = torch.cat([data["y_init"][None], data["y"]])
    centre, spread = observed.new_tensor([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])

    def log_density(z: Values) -> Tensor:
        theta = z["theta"]
        growth, meeting = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

        def slope(logs: Tensor) -> Tensor:
            return growth + meeting * logs.flip(0).exp()

        def runge_kutta(logs: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
            first = slope(logs)
            second = slope(logs + width / 2 * first)
            third = slope(logs + width / 2 * second)
            logs = logs + width / 6 * (first + 2 * second + 2 * third + slope(logs + width * third))
            return logs, logs

        start = z["z_init"].log()
        path = ivi.scan(runge_kutta, start, observed.new_full((2 * len(data["y"]),), 0.5))[1]
        return total(
            Normal(centre, spread).log_prob(theta),
            LogNormal(math.log(10), 1).log_prob(z["z_init"]),
            LogNormal(-1, 1).log_prob(z["sigma"]),
            LogNormal(torch.cat([start[None], path[1::2]]), z["sigma"]).log_prob(observed),
        )

    return log_density, {"theta": positive(4), "z_init": positive(2), "sigma": positive(2)}


def lsat_answers(data: Values) -> Tensor:
    return data["response"].repeat_interleave(data["culm"].diff(prepend=torch.zeros(1)).long(), 0)


def lsat(data: Values) -> Written:
    answers = lsat_answers(data)

    def log_density(z: Values) -> Tensor:
        return total(
            Normal(0, 100).log_prob(z["alpha"]),
            Normal(0, 100).log_prob(z["beta"]),
            Normal(0, 1).log_prob(z["theta"]),
            Bernoulli(logits=z["beta"] * z["theta"][:, None] - z["alpha"]).log_prob(answers),
        )

    return log_density, {"alpha": real(5), "beta": positive(), "theta": real(len(answers))}


ELECTION_GROUPS = {"a": "age", "b": "edu", "c": "age_edu", "d": "state", "e": "region_full"}


def election_design(data: Values) -> Tensor:
    black, female = data["black"], data["female"]
    return torch.stack([torch.ones_like(black), black, female, data["v_prev_full"], female * black], 1)


def election(data: Values) -> Written:
    design = election_design(data)
    groups = {name: data[column].long() - 1 for name, column in ELECTION_GROUPS.items()}

    def log_density(z: Values) -> Tensor:
        logits = design @ z["beta"]
        for scale, (name, group) in zip(z["sigma"], groups.items(), strict=True):
            logits = logits + scale * z[name][group]
        return total(
            Normal(0, 10).log_prob(z["beta"]),
            *(Normal(0, 1).log_prob(z[name]) for name in ("sigma", *groups)),
            Bernoulli(logits=logits).log_prob(data["y"]),
        )

    effects = {name: real(int(data[f"n_{column}"])) for name, column in ELECTION_GROUPS.items()}
    return log_density, {"beta": real(5), "sigma": positive(5)} | effects


BUILDERS = {
    builder.__name__: builder
    for builder in (schools_centred, radon_slopes, seeds, falcons, items, motorcycle, lynx, lsat, election)
}


class Practice(NamedTuple):
    log_density: Callable[[Values], Tensor]
    latents: dict[str, ivi.Latent]
    reference: dict[str, Any]
    data: Values

    def error(self, draws: Values) -> float:
        """The worst of any mean, in reference sds, or of any sd. A positive latent's are of its logarithm."""
        errors = []
        for name, expected in self.reference.items():
            logged = self.latents[name].support is constraints.positive
            values = draws[name].log() if logged else draws[name]
            mean, sd = (values.new_tensor(expected[key]) for key in ("mean", "sd"))
            errors += [((values.mean(0) - mean) / sd).abs().max(), (values.std(0) / sd - 1).abs().max()]
        return float(max(errors))


def load_practice(name: str) -> Practice:
    folder = Path(os.environ.get("INCLUSIVE_VI_POSTERIORS", "data/posteriors"), "practice")
    stored = json.loads((folder / f"{name}.json").read_text())
    data = {key: torch.tensor(value, dtype=torch.float64) for key, value in stored["data"].items()}
    return Practice(*BUILDERS[name](data), stored["reference"], data)
