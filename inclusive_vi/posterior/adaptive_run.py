"""The result of `ivi.adaptive_imh`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.errors import require_choice
from inclusive_vi.estimators.control_variates import ESTIMATORS, Transitions
from inclusive_vi.estimators.cross_fitting import cross_fitted_mean
from inclusive_vi.estimators.exact_controls import marginal_means, polynomial_controls
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.posterior.derived_values import evaluate, require_defined
from inclusive_vi.posterior.expectations import Expectation, within_range
from inclusive_vi.posterior.summary import summarise

if TYPE_CHECKING:
    import pandas as pd


class Collected(NamedTuple):
    """What the adaptive sampler saw, in unconstrained space.

    Attributes:
        states: Before each step, and after the last: (steps + 1, chains, size).
        proposals: (steps, chains, size).
        noise: The standard normal noise behind each proposal.
        log_weights: The proposals' log importance weights: (steps, chains).
        acceptance: The chance that each proposal had: (steps, chains).
        means: Of each batch's proposal distribution: (batches, chains, size).
        factors: Of its covariance: (batches, chains, size, size).
    """

    states: Tensor
    proposals: Tensor
    noise: Tensor
    log_weights: Tensor
    acceptance: Tensor
    means: Tensor
    factors: Tensor

    def transitions(self, states: Tensor, proposals: Tensor, known: Tensor | None = None) -> Transitions:
        """From F at the states and the proposals, and its expectation in each batch; NaN where unknown."""
        controls = torch.full_like(proposals, torch.nan)
        unknown = controls[0, 0].isnan()
        if known is not None:
            controls = (proposals.unflatten(0, (len(known), -1)) - known[:, None]).flatten(0, 1)
            unknown = known.isnan().flatten(0, 1).any(0)
        if unknown.any():
            values = within_range(proposals[..., unknown], states[..., unknown])
            controls[..., unknown] = polynomial_controls(values, self.noise, normal=True, independent=True)
        return Transitions(states, proposals, self.acceptance, controls)


class AdaptiveRun:
    """Draws collected while the proposal adapted, and estimates from them.

    An `estimator` is "auto", as for a `Posterior`, or one of the paper's: "plain", "rao_blackwellised",
    "coupled", "coupled_fitted", "control_variate" or "control_variate_fitted".
    """

    def __init__(self, space: Space, collected: Collected, diagnostics: Diagnostics) -> None:
        self._space, self._collected, self._diagnostics = space, collected, diagnostics

    @property
    def draws(self) -> Values:
        """The chains' states, each latent in its own support: (steps, chains, *shape)."""
        return self._space.constrain(self._collected.states[1:].clone())

    def diagnostics(self) -> Diagnostics:
        return self._diagnostics

    @torch.no_grad()
    def summary(self, *, estimator: str = "auto") -> pd.DataFrame:
        """mean, sd, q05, q50, q95 and mcse (the mean's Monte Carlo error) of each latent's entries."""
        space, run = self._space, self._collected
        known = torch.stack(
            [marginal_means(space, *pair) for pair in zip(run.means, run.factors.norm(dim=-1), strict=True)]
        )
        transitions = run.transitions(space.flatten(run.states), space.flatten(run.proposals), known)
        draws = transitions.states[1:].flatten(0, 1)
        return summarise(space.names, draws, *self._estimate(transitions, estimator))

    @torch.no_grad()
    def expect(self, function: Callable[[Values], Tensor], *, estimator: str = "auto") -> Expectation:
        """The posterior mean of a function of one draw, as `.value` and `.standard_error`."""
        run = self._collected
        values = evaluate(function, self._space, torch.cat([run.states, run.proposals]))
        states, proposals = values.reshape(*values.shape[:2], -1).tensor_split([len(run.states)])
        require_defined(states.isfinite().all(-1))
        estimate = self._estimate(run.transitions(states, proposals), estimator)
        return Expectation(*(part.reshape(values.shape[2:]) for part in estimate))

    def _estimate(self, transitions: Transitions, estimator: str) -> tuple[Tensor, Tensor]:
        require_choice("estimator", estimator, ("auto", *ESTIMATORS))
        if estimator == "auto":
            return cross_fitted_mean(transitions, self._collected.log_weights)
        return mean_and_error(ESTIMATORS[estimator](transitions)[None])

    def __repr__(self) -> str:
        steps, chains = self._collected.acceptance.shape
        return f"AdaptiveRun({chains} chains of {steps:,} steps; {self._diagnostics.verdict})"
