"""Table 1 of Liu, Dellaportas and Titsias (2024): the evidence under a mixture of g-priors."""

import copy
import functools
import math

import torch
from scipy.optimize import brentq
from torch import Tensor

from benchmarks.liu2024.published import TABLE_1
from benchmarks.tools.tables import table
from inclusive_vi.estimators.g_prior_mixture import (
    ScaleMixture,
    WhitenedLikelihood,
    fit_scale_mixture,
    hyper_g_prior,
    proposal_for,
    relative_estimates,
)
from inclusive_vi.randomness import Noise

_ROWS, _NOISE_SCALE, _DRAWS = 50, 2.5, 1000
_PROPOSALS = 10
_IDENTITY = torch.eye(_ROWS, dtype=torch.float64)


def regression(size: int, explained: float, total: float) -> WhitenedLikelihood:
    """The evidence depends on the data only through these two sums of squares of y."""
    y = explained**0.5 * _IDENTITY[0] + (total - explained) ** 0.5 * _IDENTITY[-1]
    return WhitenedLikelihood(_IDENTITY[:, :size], y, _NOISE_SCALE)


def minus_log10_evidence(likelihood: WhitenedLikelihood) -> float:
    return -float(likelihood.log_mean(hyper_g_prior(len(likelihood.peak), _IDENTITY))) / math.log(10)


def papers_regression(name: str) -> WhitenedLikelihood:
    """Data with the paper's exact evidence, taking its worst model, feature 2 alone, to explain nothing."""
    total = brentq(lambda value: minus_log10_evidence(regression(1, 0, value)) - TABLE_1["2"][1], 0, 1e4)

    def miss(explained: float) -> float:
        return minus_log10_evidence(regression(len(name), explained, total)) - TABLE_1[name][1]

    return regression(len(name), 0.0 if name == "2" else brentq(miss, 0, total), total)


@functools.cache
def papers_proposal(size: int, number: int) -> ScaleMixture:
    """Four components, fitted to 1,000 draws of the prior."""
    norms = hyper_g_prior(size, _IDENTITY).sample((1000,), Noise("proposal", number)).square().sum(-1)
    low, high = (norms / size).log().quantile(norms.new_tensor([0.05, 1.0]))
    starts = torch.linspace(low, high, 4, dtype=norms.dtype).exp()
    return fit_scale_mixture(norms, torch.zeros_like(norms), starts, size)


def crude_variance(likelihood: WhitenedLikelihood, prior: ScaleMixture) -> float:
    """Of the mean likelihood of a run of the prior's draws, over the squared evidence."""
    squared = copy.copy(likelihood)
    squared.height, squared.variance = 2 * likelihood.height, likelihood.variance / 2
    return float((squared.log_mean(prior) - 2 * likelihood.log_mean(prior)).expm1()) / _DRAWS


def measure_line(name: str, runs: int) -> list[str]:
    likelihood, noise, size = papers_regression(name), Noise("liu", "evidence", name), len(name)
    prior, (papers_estimate, exact, papers_reduction) = hyper_g_prior(size, _IDENTITY), TABLE_1[name]

    def ratios(proposal: ScaleMixture, count: int) -> Tensor:
        scale = (likelihood.log_mean(proposal) - likelihood.log_mean(prior)).exp()
        return scale * relative_estimates(likelihood, proposal, _DRAWS, count, noise)

    theirs = torch.cat([ratios(papers_proposal(size, n), runs // _PROPOSALS) for n in range(_PROPOSALS)])
    ours, crude = ratios(proposal_for(prior, 16), runs // 5), crude_variance(likelihood, prior)
    exact_draws = prior.sample((_DRAWS, runs), noise)
    crude_runs = (likelihood(exact_draws) - likelihood.log_mean(prior)).exp().mean(0)
    factors = crude_runs.view(_PROPOSALS, -1).var(1) / theirs.view(_PROPOSALS, -1).var(1)
    most = f"{factors.max():,.1f}" if factors.max() < 1e5 else "over 100,000"
    reduction = f"{factors.median():,.1f}, from {factors.min():,.1f} to {most}"
    return [
        name,
        f"{exact:.2f}",
        f"{exact - theirs.median().log10():.2f} ({papers_estimate:.2f})",
        f"{reduction} ({papers_reduction:,.1f})",
        f"{crude**0.5:,.0%}",
        *(f"{(found - 1).abs().median():.2%}" for found in (theirs, ours)),
    ]


def run(quick: bool) -> str:
    runs = 100 if quick else 1000
    header = [
        "features",
        "exact",
        "estimate",
        "reduction",
        "crude sd",
        "error, 4 components",
        "error, default",
    ]
    return f"""# The evidence under a mixture of g-priors (Liu et al., 2024, Table 1)

Each model's evidence depends on the data only through two sums of squares, so we recover the paper's problem
from its column of exact values. Evidence is given as minus its log10, and the paper's figures are in brackets.

The estimate is the median of {runs:,} runs of {_DRAWS:,} steps, with the paper's proposal: four components fitted to
1,000 draws of the prior, here {_PROPOSALS} times afresh. The reduction is its equation 18: the sample variance of
{runs // _PROPOSALS} runs of crude sampling over that of as many of ours, as a median and a range over the proposals.
The last three columns are relative to the evidence, for one run:
the sd of crude sampling, the median error with the paper's
proposal, and that over {runs // 5} runs with the default of `g_prior_evidence`, 16 components fitted by quadrature.

{table(header, [measure_line(name, runs) for name in TABLE_1])}

Where the crude sd is several times the evidence, few runs hold a draw near the likelihood's peak, and a sample variance
is largely chance. A run then returns little more than the proposal's own evidence, so its variance is small and its
error is that of the proposal's tail. The paper has one proposal, which it checked on a Q-Q plot; ours are unselected.
"""
