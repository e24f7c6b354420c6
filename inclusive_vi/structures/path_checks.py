"""The verdict on a state-space fit. Each problem names the series it concerns."""

import torch
from torch import Tensor

from inclusive_vi.data.reading.columns import listed
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.series.dynamics import Dynamics
from inclusive_vi.modelling.series.state_space import StateSpaceModel
from inclusive_vi.policy import POLICY
from inclusive_vi.sampling.smoothing import Smoothed
from inclusive_vi.structures.likelihood_peak import Peak

_LARGEST_SHORTFALL, _SMALLEST_MISS, _LARGEST_EVIDENCE_ERROR = 0.5, 0.15, 0.25  # nats


def _named(names: list[str], marked: Tensor) -> str:
    return listed([name for name, mark in zip(names, marked.tolist(), strict=True) if mark])


def mixing_problems(names: list[str], smoothed: Smoothed) -> list[str]:
    if not (slow := smoothed.error.amax(1) > POLICY.largest_error).any():
        return []
    return [
        f"Conditional SMC mixes slowly for {_named(names, slow)}: a state's mean or sd is uncertain by "
        f"{float(smoothed.error.max()):.0%} of its sd. Train for longer, and look for outliers that the "
        "emission cannot explain, or for a state that has almost no noise of its own."
    ]


def coverage_problems(names: list[str], twisted: Weights, plain: Weights) -> list[str]:
    """Both filters are unbiased, so the untwisted one finds more only where the twists miss mass."""
    excess = plain.log_mean - twisted.log_mean
    error = torch.hypot(plain.log_mean_error, twisted.log_mean_error)
    if not (missed := excess > (4 * error).clamp_min(_SMALLEST_MISS)).any():
        return []
    return [
        f"The draws miss part of the posterior of {_named(names, missed)}: a filter without q finds a log "
        f"likelihood up to {float(excess[missed].max()):.1f} higher. The paths may have several modes, as "
        "when the emission hides a state's sign. Try warm_start=False, or a model that tells them apart."
    ]


def parameter_problems(names: list[str], peak: Peak) -> list[str]:
    found = []
    if (unknown := peak.shortfall.isnan()).any():
        found.append(
            f"Whether the parameters of {_named(names, unknown)} maximise the likelihood could not be "
            "checked: they are too many, or the density is not finite around them."
        )
    if (short := peak.shortfall > _LARGEST_SHORTFALL).any():
        found.append(
            f"The parameters of {_named(names, short)} are short of the likelihood's maximum, by up to about "
            f"{float(peak.shortfall[short].max()):.1f} nats. Use MSC, and raise max_steps and patience."
        )
    return found


def shared_parameter_problems(model: StateSpaceModel, converged: bool) -> list[str]:
    """The search for the peak leaves out a model's own `nn.Parameter`s, so training alone vouches for them."""
    own = [name for name, value in model.named_parameters() if value.requires_grad and name != "offset"]
    if converged or not own:
        return []
    return [
        f"Training had not settled, and the states are conditional on where {listed(own)} stopped. Raise "
        "max_steps or learning_rate, or start nearer."
    ]


def own_draw_problems(names: list[str], own: Smoothed, corrected: Smoothed) -> list[str]:
    gaps = torch.maximum((own.mean - corrected.mean).abs() / corrected.sd, (own.sd / corrected.sd - 1).abs())
    if not (off := gaps.amax(1) > POLICY.tolerance - POLICY.aimed_error).any():
        return []
    return [
        f"Without correction, a state's mean or sd in {_named(names, off)} is off by up to about "
        f"{float(gaps.max()):.0%} of its sd. Set correction to 'auto'."
    ]


def evidence_notes(names: list[str], twisted: Weights) -> list[str]:
    if not (
        rough := ~(twisted.log_mean_error < _LARGEST_EVIDENCE_ERROR) | ~twisted.log_mean.isfinite()
    ).any():
        return []
    return [
        f"The log likelihood of {_named(names, rough)} is unreliable: a few particle filters dominate it."
    ]


def parameter_notes(names: list[str], peak: Peak) -> list[str]:
    notes = [
        "The parameters are maximum-likelihood estimates, with approximate standard errors. The states' "
        "bands and the forecasts take them as known."
    ]
    if (loose := peak.covariance.isnan().flatten(1).any(1) & ~peak.shortfall.isnan()).any():
        notes.append(
            f"The likelihood of {_named(names, loose)} is nearly flat in some parameter, as when its maximum "
            "lies on a boundary such as sigma = 0. That parameter's value says little, and it has no "
            "standard error."
        )
    return notes


def emission_complaints(dynamics: Dynamics, points: Tensor) -> list[str]:
    """From building the emission at some paths. No observation takes part."""
    try:
        with validation(True):
            dynamics.model.emission(dynamics.theta, dynamics.to_paths(points[:64]))
    except ValueError as error:
        return [
            "Some states give the emission a parameter outside its support. Transform the state, as with "
            f"state.exp() for a rate or a scale. torch said: {str(error).splitlines()[0][:300]}"
        ]
    return []
