"""The evidence under a mixture of g-priors, as the prior mean of the likelihood (Liu et al., 2024, 2.4.2).

Coefficients are whitened by X'X throughout, which makes the prior a scale mixture of N(0, g I).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, require_at_least, warn
from inclusive_vi.estimators.control_variates import Transitions, accept_in_turn, control_variate
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.densities import normal_log_prob, require_finite, require_positive
from inclusive_vi.models.regression.g_prior import gram_factor
from inclusive_vi.randomness import Noise

_EM_ROUNDS = 200
_NUMBERS_AT_ONCE = 2**20
_LOG_G_COVERED, _LOG_G_STARTS = (-16.0, 14.0), (-3.0, 13.0)
_NEGLIGIBLE_NATS = 0.01


class ScaleMixture(NamedTuple):
    """The sum over k of weight_k N(0, variance_k I), in `size` dimensions."""

    log_weights: Tensor
    variances: Tensor
    size: int

    def terms(self, squared_norms: Tensor) -> Tensor:
        """Each component's weighted log density, at points this far from zero: (..., components)."""
        constants = self.log_weights - 0.5 * self.size * (2 * math.pi * self.variances).log()
        return constants - 0.5 * squared_norms[..., None] / self.variances

    def log_prob(self, squared_norms: Tensor) -> Tensor:
        pieces = squared_norms.flatten().split(max(1, _NUMBERS_AT_ONCE // len(self.variances)))
        return torch.cat([self.terms(piece).logsumexp(-1) for piece in pieces]).view(squared_norms.shape)

    def sample(self, shape: tuple[int, ...], noise: Noise) -> Tensor:
        chosen = torch.searchsorted(self.log_weights.softmax(0).cumsum(0)[:-1], noise.uniform(shape))
        return self.variances[chosen, None].sqrt() * noise.normal((*shape, self.size))


def hyper_g_prior(size: int, like: Tensor) -> ScaleMixture:
    """p(g) = (1 + g)^-2, by the trapezoid rule in log g. The paper has a noisy estimate in its place."""
    spacing = min(0.25, size**-0.5)
    log_g = torch.arange(-30, 50, spacing, dtype=like.dtype, device=like.device)
    return ScaleMixture((log_g - 2 * log_g.exp().log1p()).log_softmax(0), log_g.exp(), size)


def fit_scale_mixture(
    squared_norms: Tensor, log_weights: Tensor, variances: Tensor, size: int
) -> ScaleMixture:
    """By expectation-maximisation from these `variances`, to weighted points this far from zero."""
    mixture = ScaleMixture(torch.zeros_like(variances), variances, size)
    for _ in range(_EM_ROUNDS):
        shares = mixture.terms(squared_norms).log_softmax(-1) + log_weights[:, None]
        variances = squared_norms @ shares.softmax(0) / size
        mixture = ScaleMixture(shares.logsumexp(0).log_softmax(0), variances, size)
    return mixture


def proposal_for(prior: ScaleMixture, components: int) -> ScaleMixture:
    """Fitted to the prior on a grid of distances.

    The paper fits 1,000 draws. Their few largest then decide the tail, which is where a strong signal lies.
    """
    size, like = prior.size, prior.variances
    logs = torch.arange(*_LOG_G_COVERED, 0.5 * min(0.2, size**-0.5), dtype=like.dtype, device=like.device)
    squared_norms = size * logs.exp()
    levels = torch.linspace(*_LOG_G_STARTS, components, dtype=like.dtype, device=like.device)
    return fit_scale_mixture(
        squared_norms, prior.log_prob(squared_norms) + size / 2 * logs, levels.exp(), size
    )


class WhitenedLikelihood:
    """log p(y | beta) as a function of L' beta, where L L' = X'X."""

    def __init__(self, x: Tensor, y: Tensor, noise_scale: float) -> None:
        factor = gram_factor(x.mT @ x)
        self.peak = torch.linalg.solve_triangular(factor, (y @ x)[:, None], upper=False)[:, 0]
        fitted = x @ torch.linalg.solve_triangular(factor.mT, self.peak[:, None], upper=True)[:, 0]
        self.height, self.variance = normal_log_prob(y - fitted, noise_scale).sum(), noise_scale**2

    def __call__(self, points: Tensor) -> Tensor:
        return self.height - 0.5 * (points - self.peak).square().sum(-1) / self.variance

    def log_mean(self, mixture: ScaleMixture) -> Tensor:
        """The log of its mean under a scale mixture: equations 52 and 53."""
        blurred = mixture._replace(variances=mixture.variances + self.variance)
        volume = 0.5 * mixture.size * math.log(2 * math.pi * self.variance)
        return self.height + volume + blurred.log_prob(self.peak.square().sum())


def relative_estimates(
    likelihood: WhitenedLikelihood, proposal: ScaleMixture, draws: int, chains: int, noise: Noise
) -> Tensor:
    """Each chain's equation 12, with the prior as its target, over the proposal's own evidence."""
    prior = hyper_g_prior(proposal.size, likelihood.peak)
    points = torch.cat([prior.sample((1, chains), noise), proposal.sample((draws, chains), noise)])
    squared_norms = points.square().sum(-1)
    log_weights = prior.log_prob(squared_norms) - proposal.log_prob(squared_norms)
    index, acceptance = accept_in_turn(log_weights[0], log_weights[1:], noise.uniform((draws, chains)))
    values = (likelihood(points) - likelihood.log_mean(proposal)).exp()
    states = torch.cat([values[:1], values.gather(0, index)])[..., None]
    offered = values[1:, :, None]
    return control_variate(Transitions(states, offered, acceptance, offered - 1))[:, 0]


class GPriorEvidence(NamedTuple):
    """The log evidence: the sampler's `estimate` and `standard_error`, and its value by `quadrature`."""

    estimate: float
    standard_error: float
    quadrature: float


def g_prior_evidence(
    x: Any,
    y: Any,
    *,
    noise_scale: float,
    components: int = 16,
    draws: int = 1000,
    chains: int = 64,
    seed: int = 0,
) -> GPriorEvidence:
    """The evidence of `GPriorRegression`, by independent Metropolis on its prior with a control variate.

    Args:
        x: The features: (rows, features).
        y: The target: (rows,).
        noise_scale: The known sd of the noise.
        components: Of the proposal, a scale mixture of normals that is fitted to the prior. The paper has 4.
        draws: The steps of each chain.
        chains: Independent chains, whose scatter gives the error.
        seed: The same seed gives the same result.
    """
    require_positive(noise_scale=noise_scale)
    require_at_least(1, components=components)
    require_at_least(2, draws=draws, chains=chains)
    x, y = (torch.as_tensor(value, dtype=torch.float64) for value in (x, y))
    if x.ndim != 2 or not x.numel() or y.shape != x.shape[:1]:
        raise InclusiveVIError(
            f"x must have shape (rows, features) and y (rows,), not {tuple(x.shape)} and {tuple(y.shape)}."
        )
    require_finite({"x": x, "y": y}, "x", "y")
    noise = Noise(seed, "g-prior", device=x.device)
    likelihood, prior = WhitenedLikelihood(x, y, noise_scale), hyper_g_prior(x.shape[1], x)
    proposal = proposal_for(prior, components)
    mean, error = mean_and_error(relative_estimates(likelihood, proposal, draws, chains, noise)[None])
    result = GPriorEvidence(
        float(mean.log() + likelihood.log_mean(proposal)),
        float(error / mean.abs()),
        float(likelihood.log_mean(prior)),
    )
    if not abs(result.estimate - result.quadrature) <= max(4 * result.standard_error, _NEGLIGIBLE_NATS):
        warn(
            f"The sampler's log evidence, {result.estimate:.2f}, misses the value by quadrature, "
            f"{result.quadrature:.2f}, by more than its error: too few draws of the prior come near the "
            "likelihood's peak. Use .quadrature, or raise draws and components."
        )
    return result
