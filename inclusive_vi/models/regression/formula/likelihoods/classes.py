"""Likelihoods of classes."""

import math
from typing import ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models.regression.formula.likelihoods import links
from inclusive_vi.models.regression.formula.likelihoods.base import FAR, Likelihood
from inclusive_vi.models.regression.formula.weights import row_mean


class Bernoulli(Likelihood):
    outcome = "two classes"
    statement = "{y} ~ bernoulli(p), with {link}(p) = eta"
    links = links.OF_CHANCES
    ratios: ClassVar = {"logit": "Odds ratio", "log": "Risk ratio", "cloglog": "Hazard ratio"}

    def typical(self, data: Batch) -> tuple[Tensor, Tensor]:
        centre = -row_mean(data["offset"], data) if "offset" in data else data["x"].new_zeros(())
        return centre, torch.ones_like(centre)

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        return log_sigmoid(eta * (2 * data["y"] - 1))

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Bernoulli(logits=eta)


class Categorical(Bernoulli):
    """eta has a last axis, for each class but the first."""

    outcome = "classes"
    statement = "{y} ~ categorical(p), with log(p of a class / p of the first) = that class's eta"
    links: ClassVar = {"logit": links.Link()}

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        logits = torch.nn.functional.pad(eta, (1, 0))
        return logits.gather(-1, data["y"].long()[:, None])[:, 0] - logits.logsumexp(-1)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        return distributions.Categorical(logits=torch.nn.functional.pad(eta, (1, 0)))


class Ordinal(Bernoulli):
    """`z["thresholds"]` are the cutpoints plus the intercept, which eta holds."""

    outcome = "ordered classes"
    statement = "{y} is ordinal, with {link}(p of a class or a lower one) = its cutpoint - eta"
    links = links.CUMULATIVE
    ratios: ClassVar = {"logit": "Odds ratio of a higher class"}

    def usual_eta(self, eta: Tensor, clamp: bool = False) -> Tensor:
        """The link is applied to each cutpoint less eta."""
        return eta

    def log_prob(self, eta: Tensor, z: Values, data: Batch) -> Tensor:
        below, above, gap = (part.gather(0, data["y"].long()) for part in self._bounds(z))
        return self._between(below, above, gap, eta)

    def distribution(self, eta: Tensor, z: Values, data: Batch) -> Distribution:
        below, above, gap = self._bounds(z)
        return distributions.Categorical(logits=self._between(below, above, gap, eta[:, None]))

    def _bounds(self, z: Values) -> tuple[Tensor, Tensor, Tensor]:
        below = torch.nn.functional.pad(z["thresholds"], (1, 0), value=-FAR)
        above = torch.nn.functional.pad(z["thresholds"], (0, 1), value=FAR)
        return below, above, (-(below - above).expm1()).log()

    def _between(self, below: Tensor, above: Tensor, gap: Tensor, eta: Tensor) -> Tensor:
        low, high = below - eta, above - eta
        if self.link != "logit":
            low = torch.where(below == -FAR, -math.inf, super().usual_eta(low, clamp=True))
            high = torch.where(above == FAR, math.inf, super().usual_eta(high, clamp=True))
            gap = (-(low - high).expm1()).log()
            low, high = low.clamp_min(-FAR), high.masked_fill(above == FAR, FAR)
        return log_sigmoid(high) + log_sigmoid(-low) + gap
