"""The SIR model of an epidemic, with its simulator, for sir.yaml."""

import math

import torch
from torch import Tensor
from torch.distributions import Binomial, LogNormal, constraints

import inclusive_vi as ivi

PEOPLE, TESTED, SURVEYS, DAYS_APART, STEPS_APART = 1e6, 1000, 10, 17, 10
PRIORS = {"infection": LogNormal(math.log(0.4), 0.5), "recovery": LogNormal(math.log(0.125), 0.2)}


def infected_share(infection: Tensor, recovery: Tensor) -> Tensor:
    """At each survey, by Runge-Kutta steps on the logs of the susceptible and infected shares."""
    step = DAYS_APART / STEPS_APART
    rates, loss = step * torch.stack([-infection, infection]), step * torch.stack([0 * recovery, recovery])

    def change(logs: Tensor) -> Tensor:
        return rates * logs.clamp_max(0).exp().flip(0) - loss

    logs = torch.stack([0 * infection + math.log1p(-1 / PEOPLE), 0 * infection - math.log(PEOPLE)])
    surveys = [logs[1]]
    for _ in range(SURVEYS - 1):
        for _ in range(STEPS_APART):
            first = change(logs)
            second = change(logs + first / 2)
            third = change(logs + second / 2)
            logs = logs + (first + 2 * (second + third) + change(logs + third)) / 6
        surveys.append(logs[1])
    return torch.stack(surveys, -1).clamp_max(0).exp()


class SIR(ivi.Model):
    """A row is one epidemic: how many of 1,000 people tested were infected, every 17 days."""

    observed = "x"

    def latents(self, schema: ivi.models.Schema) -> dict[str, ivi.Latent]:
        return {name: ivi.Latent(support=constraints.positive, per_row=True) for name in PRIORS}

    def log_row_prior(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        return PRIORS["infection"].log_prob(z["infection"]) + PRIORS["recovery"].log_prob(z["recovery"])

    def predictive(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Binomial:
        return Binomial(TESTED, infected_share(**z))


def draw(count: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    rates = {name: prior.sample((count,)) for name, prior in PRIORS.items()}
    return rates, {"x": Binomial(TESTED, infected_share(**rates)).sample()}
