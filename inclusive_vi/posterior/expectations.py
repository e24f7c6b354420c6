"""Posterior expectations with their Monte Carlo errors, sharpened by control variates where those help."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.estimators.chains import Chains
from inclusive_vi.estimators.control_variates import Transitions
from inclusive_vi.estimators.cross_fitting import cross_fitted_mean
from inclusive_vi.estimators.exact_controls import PAIRED_LIMIT, marginal_means, polynomial_controls
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.families.density import Affine, Density, Transported
from inclusive_vi.modelling.latent import Values
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.derived_values import evaluate, require_defined

_NUMBERS_AT_ONCE = 2**19


class Expectation(NamedTuple):
    """A posterior mean and its Monte Carlo error, each with the shape of the quantity."""

    value: Tensor
    standard_error: Tensor


def latent_means(chains: Chains, approximation: Approximation) -> Expectation:
    """One for each of `target.results.names`."""
    space, q = approximation.target.results, _proposal(chains, approximation)
    marginals = q.gaussian_marginals() if q else None
    known = marginal_means(space, *marginals) if marginals and space is approximation.target.space else None
    return _means(space.flatten(chains.points), chains, q, known)


def expect(function: Callable[[Values], Tensor], chains: Chains, approximation: Approximation) -> Expectation:
    values = evaluate(function, approximation.target.results, chains.points)
    means = means_of(values.reshape(*values.shape[:2], -1), chains, approximation)
    return Expectation(*(part.reshape(values.shape[2:]) for part in means))


def means_of(values: Tensor, chains: Chains, approximation: Approximation) -> Expectation:
    """Of a user's quantities at `chains.points`: (steps, chains, quantities)."""
    require_defined(chains.at_states(values.isfinite().all(-1)))
    return _means(values, chains, _proposal(chains, approximation))


def within_range(proposals: Tensor, states: Tensor) -> Tensor:
    """F for fitting a polynomial, which its values far beyond the posterior's draws must not steer."""
    return proposals.nan_to_num().clamp(states.amin((0, 1)), states.amax((0, 1)))


def _proposal(chains: Chains, approximation: Approximation) -> Density | None:
    """The density that the chains' proposals came from, if they came from one."""
    independent = chains.method == "imh" and approximation.objective.draws_from_family
    return approximation.family() if independent else None


def _means(values: Tensor, chains: Chains, q: Density | None, known: Tensor | None = None) -> Expectation:
    """`values` are at `chains.points`, and `known` is their expectation under q, or NaN."""
    if q is None or chains.index is None:
        return Expectation(*mean_and_error(chains.at_states(values)))
    if known is None:
        known = torch.full_like(values[0, 0], torch.nan)
    unknown = known.isnan()
    controls = values - known
    if unknown.any():
        rest = values if unknown.all() else values[..., unknown]
        controls[..., unknown] = _approximate_controls(within_range(rest, chains.at_states(rest)), chains, q)
    width = max(1, _NUMBERS_AT_ONCE // chains.acceptance.numel())
    parts = [
        cross_fitted_mean(
            Transitions(part.flatten(0, 1)[chains.index], part, chains.acceptance, control),
            chains.log_weights,
        )
        for part, control in zip(values.split(width, -1), controls.split(width, -1), strict=True)
    ]
    return Expectation(*map(torch.cat, zip(*parts, strict=True)))


def _approximate_controls(values: Tensor, chains: Chains, q: Density) -> Tensor:
    points, marginals = chains.points, q.gaussian_marginals()
    if marginals and points.shape[-1] > PAIRED_LIMIT:
        # Without all products, the latents' own squares serve better than those of the noise.
        standard = (points - marginals[0]).div_(marginals[1])
        return polynomial_controls(values, standard, normal=True, independent=False)
    if isinstance(q, Transported) and type(q).base_draw is Transported.base_draw:
        white = torch.cat([q.pull(piece)[0] for piece in points.flatten(0, 1).split(2048)])
        return polynomial_controls(values, white.view(points.shape), normal=True, independent=True)
    if isinstance(q, Affine) and (variance := q.variance).isfinite().all():
        standard = (points - q.mean) / variance.sqrt()
        return polynomial_controls(values, standard, normal=False, independent=False)
    return torch.zeros_like(values)
