"""Four tasks of the simulation-based inference benchmark (Lueckmann et al., 2021), and when an answer is right.

Each model has a `draw` for `ivi.data.Simulations`. Its latents are "theta", and its observations "x".
"""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import ks_2samp
from torch import Tensor
from torch.distributions import Binomial, LogNormal, Normal, Uniform, constraints

import inclusive_vi as ivi
from configs.epidemic import infected_share

Values = dict[str, Tensor]
LARGEST_DISTANCE = 0.07


class Task(ivi.Model):
    """A uniform prior on a cube."""

    observed = "x"
    size, reach = 2, 1.0

    def latents(self, schema: ivi.models.Schema) -> dict[str, ivi.Latent]:
        return {
            "theta": ivi.Latent((self.size,), constraints.interval(-self.reach, self.reach), per_row=True)
        }

    def prior(self) -> torch.distributions.Distribution:
        return Uniform(-self.reach, self.reach).expand((self.size,))

    def log_row_prior(self, z: Values, data: Values) -> Tensor:
        return self.prior().log_prob(z["theta"]).sum(-1)

    def observe(self, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, count: int) -> tuple[Values, Values]:
        theta = self.prior().sample((count,))
        return {"theta": theta}, {"x": self.observe(theta)}


class TwoMoons(Task):
    radius = Normal(0.1, 0.01)

    def centre(self, theta: Tensor) -> Tensor:
        first, second = theta.unbind(-1)
        return torch.stack([0.25 - (first + second).abs() / 2**0.5, (second - first) / 2**0.5], -1)

    def observe(self, theta: Tensor) -> Tensor:
        angle = Uniform(-math.pi / 2, math.pi / 2).sample((len(theta),))
        radius = self.radius.sample((len(theta), 1))
        return self.centre(theta) + radius * torch.stack([angle.cos(), angle.sin()], -1)

    def log_likelihood(self, z: Values, data: Values) -> Tensor:
        offset = data["x"] - self.centre(z["theta"])
        radius = offset.norm(dim=-1)
        return torch.where(
            offset[:, 0] > 0, self.radius.log_prob(radius) - (math.pi * radius).log(), -math.inf
        )


class GaussianMixture(Task):
    reach = 10.0

    def observe(self, theta: Tensor) -> Tensor:
        return Normal(theta, torch.where(torch.rand(len(theta), 1) < 0.5, 1.0, 0.1)).sample()

    def log_likelihood(self, z: Values, data: Values) -> Tensor:
        wide, narrow = (Normal(z["theta"], sd).log_prob(data["x"]).sum(-1) for sd in (1.0, 0.1))
        return torch.logaddexp(wide, narrow) - math.log(2)


class SLCP(Task):
    """A simple likelihood, and a posterior with four modes."""

    size, reach = 5, 3.0

    def pair(self, theta: Tensor) -> tuple[Normal, Tensor, Tensor]:
        """The first of a pair, the second's slope on it, and the second's sd given it."""
        _, _, first_sd, second_sd, tilt = theta[:, None].unbind(-1)
        first, second = first_sd**4 + 1e-6, second_sd**4 + 1e-6
        slope = tilt.tanh() * first_sd**2 * second_sd**2 / first
        return Normal(theta[:, :1], first.sqrt()), slope, (second - slope**2 * first).sqrt()

    def observe(self, theta: Tensor) -> Tensor:
        first, slope, sd = self.pair(theta)
        left = first.expand((len(theta), 4)).sample()
        right = Normal(theta[:, 1:2] + slope * (left - first.mean), sd).sample()
        return torch.stack([left, right], -1).flatten(1)

    def log_likelihood(self, z: Values, data: Values) -> Tensor:
        (first, slope, sd), (left, right) = self.pair(z["theta"]), data["x"].unflatten(1, (4, 2)).unbind(-1)
        second = Normal(z["theta"][:, 1:2] + slope * (left - first.mean), sd)
        return (first.log_prob(left) + second.log_prob(right)).sum(-1)


class SIR(Task):
    def latents(self, schema: ivi.models.Schema) -> dict[str, ivi.Latent]:
        return {"theta": ivi.Latent((2,), constraints.positive, labels=["beta", "gamma"], per_row=True)}

    def prior(self) -> LogNormal:
        return LogNormal(torch.tensor([0.4, 0.125]).log(), torch.tensor([0.5, 0.2]))

    def predictive(self, z: Values, data: Values) -> Binomial:
        return Binomial(1000, infected_share(*z["theta"].unbind(-1)))

    def observe(self, theta: Tensor) -> Tensor:
        return self.predictive({"theta": theta}, {}).sample()


TASKS = {"two_moons": TwoMoons, "gaussian_mixture": GaussianMixture, "slcp": SLCP, "sir": SIR}


def reference(name: str) -> tuple[Tensor, list[np.ndarray]]:
    """The task's observations, (observations, columns), and the reference draws of "theta" for each."""
    folder = Path(os.environ["INCLUSIVE_VI_POSTERIORS"], "simulators")
    observed = pd.read_csv(folder / f"{name}_observations.csv", index_col="observation")
    draws = pd.read_csv(folder / f"{name}_draws.csv.gz", index_col="observation")
    return torch.tensor(observed.to_numpy(float)), [draws.loc[key].to_numpy() for key in observed.index]


def distance(draws: np.ndarray, exact: np.ndarray) -> float:
    """The largest Kolmogorov-Smirnov distance: of coordinates, principal axes and the Mahalanobis distance."""
    mean, (variances, axes) = exact.mean(0), np.linalg.eigh(np.cov(exact.T))

    def views(points: np.ndarray) -> np.ndarray:
        white = (points - mean) @ axes / variances**0.5
        return np.column_stack([points, white, np.linalg.norm(white, axis=1)])

    return float(ks_2samp(views(draws), views(exact), method="asymp").statistic.max())


def is_right(draws: np.ndarray, exact: np.ndarray) -> bool:
    """For 2,000 draws, of which exact ones have a distance of about 0.03."""
    return distance(draws, exact) <= LARGEST_DISTANCE
