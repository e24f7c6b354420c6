"""Fitting one block's conditional map to points and gradients, by Levenberg and Marquardt's method.

Under the right map, sd_i * gradient_i + (x_i - mean_i) / sd_i is zero at any point whatever, so the points need not
be draws. A robust square of it is minimised.
"""

import torch
from torch import Tensor

from inclusive_vi.families.conditional_maps import Block, Conditional

_MOST_STEPS, _LEAST_GAIN = 15, 0.004
_NUMBERS_IN_JACOBIAN, _FEWEST_STATES = 2**19, 96
# Precisions of the coefficients' priors. A coordinate's own slopes of its scale need evidence: they are extrapolated.
_WEAK, _OWN_SLOPES = 0.02, 5.0


def fit_conditional(
    points: Tensor,
    gradients: Tensor,
    block: Block,
    centre: Tensor,
    spread: Tensor,
    start: Tensor | None = None,
) -> Tensor:
    """The coefficients of a `Conditional`."""
    states = max(
        _FEWEST_STATES,
        6 * len(block.drivers),
        _NUMBERS_IN_JACOBIAN // (block.size * 6 * (len(block.drivers) + 2)),
    )
    chosen = torch.linspace(0, len(points) - 1, min(states, len(points)), device=points.device).long()
    problem = _Problem(points[chosen], gradients[chosen], block, centre, spread)
    coefficients, damping = centre.new_zeros(block.coefficients) if start is None else start, 0.01
    loss = problem.loss(coefficients)
    for _ in range(_MOST_STEPS):
        equations = problem.normal_equations(coefficients)
        while damping < 1e4:
            tried = coefficients - _solve(damping, *equations)
            if (found := problem.loss(tried)) < loss:
                break
            damping *= 8
        else:
            break
        gain, loss, coefficients, damping = 1 - found / loss, found, tried, damping / 5
        if gain < _LEAST_GAIN:
            break
    return coefficients


class _Problem:
    def __init__(
        self, points: Tensor, gradients: Tensor, block: Block, centre: Tensor, spread: Tensor
    ) -> None:
        self.fixed, self.values, self.gradients = (
            (block, centre, spread),
            points[:, block.own],
            gradients[:, block.own],
        )
        self.prior = centre.new_full((block.coefficients,), _WEAK)
        laid_out = Conditional(*self.fixed, self.prior)
        laid_out.own[1:, 0] = _OWN_SLOPES  # a view of `prior`
        self.drivers, self.partner = laid_out.features(points)

    def _errors(self, conditional: Conditional, predictors: list[Tensor]) -> Tensor:
        mean, log_sd = conditional.moments(predictors)
        return log_sd.exp() * self.gradients + (self.values - mean) * (-log_sd).exp()

    def loss(self, coefficients: Tensor) -> float:
        conditional = Conditional(*self.fixed, coefficients)
        errors = self._errors(conditional, conditional.predictors(self.drivers, self.partner))
        return float(2 * (errors.square() / 4).log1p().sum() + 0.5 * self.prior @ coefficients.square())

    def normal_equations(self, coefficients: Tensor) -> tuple[Tensor, ...]:
        """The curvatures shared-shared, own-shared and own-own, then the shared and the own slopes of the loss."""
        conditional, drivers = Conditional(*self.fixed, coefficients), self.drivers
        with torch.enable_grad():
            predictors = [
                term.expand_as(self.values).clone().requires_grad_()
                for term in conditional.predictors(drivers, self.partner)
            ]
            errors = self._errors(conditional, predictors)
            slopes = torch.stack(torch.autograd.grad(errors.sum(), predictors), -1).transpose(0, 1)
        weights = (1 + errors.detach().square() / 4).rsqrt().mT[..., None]
        slopes, errors = (
            slopes * weights,
            errors.detach().mT[..., None] * weights,
        )  # (coordinates, states, ...)
        ones = torch.ones_like(errors)
        partner = 0 * ones if self.partner is None else self.partner.mT[..., None]
        drivers = drivers.expand(len(ones), -1, -1)
        shared = (torch.cat([ones, partner, drivers], -1)[..., None] * slopes[..., None, :4]).flatten(2)
        own = (torch.cat([ones, drivers], -1)[..., None] * slopes[..., None, 4:]).flatten(2)
        (shared_prior, own_prior), (shared_now, own_now) = (
            (vector[: shared.shape[2]], vector[shared.shape[2] :].view(own.shape[2], -1).mT)
            for vector in (self.prior, coefficients)
        )
        flat = shared.flatten(0, 1)
        return (
            flat.mT @ flat + shared_prior.diag(),
            own.mT @ shared,
            own.mT @ own + own_prior.diag_embed(),
            flat.mT @ errors.flatten() + shared_prior * shared_now,
            own.mT @ errors + (own_prior * own_now)[..., None],
        )


def _solve(
    damping: float, shared: Tensor, mixed: Tensor, own: Tensor, shared_slope: Tensor, own_slope: Tensor
) -> Tensor:
    """Each coordinate's own coefficients are eliminated first, so the cost is linear in their number."""
    shared, own = (
        matrix + damping * (matrix.diagonal(0, -2, -1) + 10).diag_embed() for matrix in (shared, own)
    )
    solved = torch.linalg.solve_ex(own, torch.cat([mixed, own_slope], -1)).result
    reduced = mixed.flatten(0, 1).mT @ solved.flatten(0, 1)
    shared_step = torch.linalg.solve_ex(shared - reduced[:, :-1], shared_slope - reduced[:, -1]).result
    return torch.cat([shared_step, (solved[..., -1] - solved[..., :-1] @ shared_step).mT.flatten()])
