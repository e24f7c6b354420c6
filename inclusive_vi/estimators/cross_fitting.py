"""Control variates where they help, with an error that their fitting does not flatter."""

import torch
from torch import Tensor

from inclusive_vi.estimators.control_variates import Transitions
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.estimators.weights import Weights

_MOST_BLOCKS, _SHORTEST_BLOCK = 8, 25
_WORTHWHILE = 0.9  # a near tie would be won by whichever error came out too small
_SUSPECT_ERRORS = 6.0
_RIDGE = 1e-13


def cross_fitted_mean(transitions: Transitions, log_weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each quantity's mean and Monte Carlo error: with control variates, or plain where they gain nothing.

    A chain's coefficients are fitted on the other chains alone. They then add no bias, and the scatter
    between the chains includes their noise. The proposals' `log_weights`, (steps, chains), add a control
    to the paper's two: the gap between the importance-sampling estimate and the plain one.
    """
    visited = transitions.states[1:]
    plain_mean, plain_error = mean_and_error(visited.double())
    terms = [transitions.states[:-1] - plain_mean, transitions.moves, transitions.controls]
    if log_weights is not None:
        weights = Weights(log_weights.double().flatten()).normalised.view(*log_weights.shape, 1)
        weighted = weights * weights.numel() * (transitions.proposals - plain_mean)
        terms.append(weighted.where(weights > 0, 0.0) - terms[0])
    blocks = torch.stack([_block_means(term) for term in terms], -1)
    shift, error = mean_and_error(_residuals(blocks))
    mean = plain_mean + shift
    low, high = visited.amin(0), visited.amax(0)
    # When q is the posterior, rounding is the only error left.
    error = error.hypot(torch.finfo(visited.dtype).eps * high.abs().maximum(low.abs()).amax(0).double())

    control_mean, control_error = mean_and_error(blocks[..., 2].flatten(0, 1)[None])
    helps = (
        (error < _WORTHWHILE * plain_error)
        # The proposals did not reach where G's expectation comes from, as with a very wide lognormal.
        & (control_mean.abs() <= _SUSPECT_ERRORS * control_error)
        # An event that few chains saw gives too little to fit on.
        & ((high > low).sum(0) > len(low) // 2)
        & (low.amin(0) <= mean)
        & (mean <= high.amax(0))
    )
    return mean.where(helps, plain_mean).to(visited.dtype), error.where(helps, plain_error).to(visited.dtype)


def _block_means(values: Tensor) -> Tensor:
    """Over stretches long enough to hold the autocorrelation, weighted so that their mean is the chain's."""
    count = max(1, min(_MOST_BLOCKS, len(values) // _SHORTEST_BLOCK))
    sums = [block.sum(0, dtype=torch.float64) for block in values.tensor_split(count)]
    return torch.stack(sums) * (count / len(values))


def _residuals(blocks: Tensor) -> Tensor:
    """The first term less its regression on the others, whose expectations are zero."""
    count, chains = blocks.shape[:2]
    centred = blocks - blocks.mean((0, 1))
    scale = centred.abs().amax((0, 1))
    scale = scale.where(scale > 0, 1.0)
    centred = centred / scale
    sums, products = centred.sum(0), (centred[..., :, None] * centred[..., None, :]).sum(0)
    sums, products = sums.sum(0) - sums, products.sum(0) - products
    scatter = products - sums[..., :, None] * sums[..., None, :] / (count * (chains - 1))
    scatter.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
    slopes = torch.linalg.solve_ex(scatter[..., 1:, 1:], scatter[..., 1:, :1]).result[..., 0]
    return blocks[..., 0] - (slopes * (scale[..., :1] / scale[..., 1:]) * blocks[..., 1:]).sum(-1)
