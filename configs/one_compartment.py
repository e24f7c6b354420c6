"""A population of one-compartment models with absorption, for theophylline.yaml."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfNormal, Normal, constraints

import inclusive_vi as ivi
from inclusive_vi.modelling.rows import Schema

#: The rate of absorption (per hour), the clearance (litres per hour and kg) and the volume (litres per kg).
NAMES = ["absorption", "clearance", "volume"]
USUAL = [math.log(1.5), math.log(0.04), math.log(0.5)]


def concentration(logs: Tensor, dose: Tensor, time: Tensor) -> Tensor:
    """From each subject's three logs, (subjects, 3), at each of its times, (subjects, places)."""
    absorption, clearance, volume = logs.exp()[:, :, None].unbind(1)
    elimination = clearance / volume
    rise = (-elimination * time).exp() - (-absorption * time).exp()
    return dose * absorption / (volume * (absorption - elimination)) * rise


class OneCompartment(ivi.Model):
    """The features are the dose and the time since it, in that order."""

    def latents(self, schema: Schema) -> dict[str, ivi.Latent]:
        return {
            "typical": ivi.Latent((3,), labels=NAMES),
            "spread": ivi.Latent((3,), constraints.positive, labels=NAMES),
            "noise": ivi.Latent((), constraints.positive),
            "logs": ivi.Latent((3,), labels=NAMES, per_row=True),
        }

    def log_prior(self, z: dict[str, Tensor]) -> Tensor:
        typical = Normal(z["typical"].new_tensor(USUAL), 0.5).log_prob(z["typical"]).sum()
        return typical + HalfNormal(0.5).log_prob(z["spread"]).sum() + HalfNormal(1.0).log_prob(z["noise"])

    def log_row_prior(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        return Normal(z["typical"], z["spread"]).log_prob(z["logs"]).sum(1)

    def predictive(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Distribution:
        return Normal(concentration(z["logs"], *torch.unbind(data["x"], -1)), z["noise"])

    def outputs(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"half_life": math.log(2) * (z["logs"][:, 2] - z["logs"][:, 1]).exp()}
