"""Estimators of E_p[F] from independent Metropolis chains (Liu, Dellaportas and Titsias, 2024).

Each gives one estimate for each chain and quantity. Equation numbers are the paper's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor


class Transitions(NamedTuple):
    """F along chains that were at X and were offered Y ~ q.

    Attributes:
        states: F(X) before each step, and after the last: (steps + 1, chains, quantities).
        proposals: F(Y): (steps, chains, quantities).
        acceptance: The chance with which each Y was accepted: (steps, chains).
        controls: G(Y) - E_q[G], shaped as `proposals`, for G = F (12) or an approximation to F (13). Where q
            adapts, the expectation is under the q that drew Y (26).
    """

    states: Tensor
    proposals: Tensor
    acceptance: Tensor
    controls: Tensor

    @property
    def moves(self) -> Tensor:
        """alpha (F(Y) - F(X)), whose expectation is zero. F may be undefined where p is zero."""
        chance = self.acceptance[..., None]
        return torch.where(chance > 0, chance * (self.proposals - self.states[:-1]), 0.0)


def accept_in_turn(first_weight: Tensor, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Run chains from states of log weight `first_weight` through weighed proposals, (steps, chains).

    Returns:
        The state after each step, as the number of its proposal counting from 1, or 0 for the first state;
        and the chance that each proposal had.
    """
    bars, held = log_weights - uniform.log(), [first_weight]
    for weight, bar in zip(log_weights, bars, strict=True):
        held.append(torch.where(held[-1] < bar, weight, held[-1]))
    before = torch.stack(held[:-1])
    numbers = torch.arange(1, len(bars) + 1, device=bars.device)[:, None]
    acceptance = (log_weights - before).clamp_max(0).exp().nan_to_num(0.0)
    return (numbers * (before < bars)).cummax(0).values, acceptance


def plain(transitions: Transitions) -> Tensor:
    """The mean over the states (5)."""
    return transitions.states[1:].mean(0)


def rao_blackwellised(transitions: Transitions) -> Tensor:
    """The decision to accept is integrated out (14)."""
    return (transitions.states[:-1] + transitions.moves).mean(0)


def coupled(transitions: Transitions, *, fitted: bool = False) -> Tensor:
    """Less the error of a twin chain that targets q, and so accepts everything (15; 57 if `fitted`)."""
    states, controls = transitions.states[1:], transitions.controls
    coefficient = _poisson_coefficient(states, states - controls) if fitted else 1.0
    return states.mean(0) - coefficient * controls.mean(0)


def control_variate(transitions: Transitions, *, fitted: bool = False) -> Tensor:
    """F(X) + c1 (alpha (F(Y) - F(X)) - c2 (G(Y) - E_q G)): c1 = c2 = 1 (12) unless `fitted` (56).

    Equation 26, the form for an adapting q, is this too: as printed, its alpha term has the wrong sign.
    """
    first, second = fitted_coefficients(transitions) if fitted else (1.0, 1.0)
    correction = transitions.moves.mean(0) - second * transitions.controls.mean(0)
    return transitions.states[:-1].mean(0) + first * correction


def fitted_coefficients(transitions: Transitions) -> tuple[Tensor, Tensor]:
    """c1 (55) and c2 (54), from each chain's own draws. (55) assumes that G is close to F."""
    states, moves, controls = transitions.states[:-1], transitions.moves, transitions.controls
    second = _ratio((moves * controls).sum(0), controls.square().sum(0))
    return _poisson_coefficient(states, states + moves - second * controls), second


def _poisson_coefficient(values: Tensor, forecasts: Tensor) -> Tensor:
    """Dellaportas and Kontoyiannis's coefficient, where `forecasts` estimate each next value."""
    total = values + forecasts
    covariance = ((values - values.mean(0)) * (total - total.mean(0))).sum(0)
    return _ratio(covariance, (values[1:] - forecasts[:-1]).square().sum(0))


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0.0)


ESTIMATORS: dict[str, Callable[[Transitions], Tensor]] = {
    "plain": plain,
    "rao_blackwellised": rao_blackwellised,
    "coupled": coupled,
    "coupled_fitted": partial(coupled, fitted=True),
    "control_variate": control_variate,
    "control_variate_fitted": partial(control_variate, fitted=True),
}
