"""Controls G(Y) - E_q[G] whose expectation is exact: one from the same draws would cancel the gain."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from inclusive_vi.modelling.latent import Space

#: The most coordinates whose products are all used.
PAIRED_LIMIT = 20
_MOST_FEATURES, _MOST_CURVED_FEATURES = 400, 240
_DRAWS_PER_FEATURE, _FEWEST_DRAWS_PER_FEATURE, _FEWEST_DRAWS = 16, 8, 2048
_SCREENED_QUANTITIES = 64
_NUMBERS_AT_ONCE = 2**20
_REACH, _NODES = 12.0, 193


def marginal_means(space: Space, mean: Tensor, spread: Tensor) -> Tensor:
    """The expectation of `space.flatten` under a Gaussian with these marginals, (..., size).

    It is NaN for an entry that depends on several coordinates, or whose quadrature has not converged.
    """
    pieces = []
    for name, transform in space.transforms.items():
        part, leading = space.slices[name], mean.shape[:-1]
        if transform is None:
            pieces.append(mean[..., part])
        elif transform.domain.event_dim:
            pieces.append(mean.new_full((*leading, math.prod(space.latents[name].shape)), math.nan))
        else:
            shape = (*leading, *space.shapes[name])
            means = _quadrature(transform, mean[..., part].reshape(shape), spread[..., part].reshape(shape))
            pieces.append(means.reshape((*leading, -1)))
    return torch.cat(pieces, -1)


def _quadrature(function: Callable[[Tensor], Tensor], mean: Tensor, spread: Tensor) -> Tensor:
    """The trapezoid rule converges geometrically here, so half its nodes tell whether it has."""
    nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=mean.device)
    nodes = nodes.view(-1, *[1] * mean.ndim)
    terms = (-0.5 * nodes.square()).softmax(0) * function(mean + spread * nodes)
    fine, coarse = terms.sum(0), 2 * terms[::2].sum(0)
    doubt = (fine - coarse).abs() + terms[0].abs() + terms[-1].abs()
    return fine.where(doubt <= 1e-9 * terms.abs().sum(0), math.nan).to(mean.dtype)


def polynomial_controls(values: Tensor, coordinates: Tensor, *, normal: bool, independent: bool) -> Tensor:
    """Least-squares polynomials that approximate F, for equation 13 of Liu et al. (2024).

    Each half of the chains uses the fit to the other half, which keeps the expectation exactly zero.

    Args:
        values: F at the proposals: (steps, chains, quantities).
        coordinates: Of the proposals, with mean 0 and variance 1 under q: (steps, chains, size).
        normal: Whether each is standard normal, so that its powers have known means.
        independent: Whether they are independent too, so that their products have.
    """
    controls = torch.empty_like(values)
    halves = slice(0, None, 2), slice(1, None, 2)
    for fitted, used in (halves, halves[::-1]):
        known, answers = coordinates[:, fitted], values[:, fitted]
        features = _choose_features(answers, known, normal, independent)
        count = features(known[0, :1]).shape[-1]
        steps = math.ceil(max(_FEWEST_DRAWS, _DRAWS_PER_FEATURE * count) / known.shape[1])
        slopes = _least_squares(features(known[:steps]).flatten(0, 1), answers[:steps].flatten(0, 1))
        stride = max(1, _NUMBERS_AT_ONCE // (known.shape[1] * max(count, values.shape[-1])))
        for start in range(0, len(values), stride):
            piece = slice(start, start + stride)
            controls[piece, used] = (features(coordinates[piece, used]) @ slopes).to(values.dtype)
    return controls


def _choose_features(
    values: Tensor, coordinates: Tensor, normal: bool, independent: bool
) -> Callable[[Tensor], Tensor]:
    """The richest Hermite polynomials that the draws can support and that cost little."""
    size = coordinates.shape[-1]
    most = max(2, min(_MOST_FEATURES, coordinates[..., 0].numel() // _FEWEST_DRAWS_PER_FEATURE))
    most_curved = min(most, _MOST_CURVED_FEATURES)
    kept: Tensor | slice = slice(None)
    if size > most:
        size = most_curved // 2
        kept = _relevance(values, coordinates).topk(size).indices
    paired = independent and size * (size + 3) // 2 <= most_curved
    squared = normal and 2 * size <= most_curved
    cubed = normal and size * (size + 5) // 2 <= most_curved

    def features(points: Tensor) -> Tensor:
        points = points[..., kept].double()
        parts = [points]
        if squared:
            parts.append(points.square() - 1)
        if cubed:
            parts.append(points * (points.square() - 3))
        if paired:
            parts += [points[..., :index] * points[..., index, None] for index in range(1, size)]
        return torch.cat(parts, -1)

    return features


def _relevance(values: Tensor, coordinates: Tensor) -> Tensor:
    """How strongly each coordinate, or its square, goes with any of a sample of the quantities."""
    steps = math.ceil(_FEWEST_DRAWS / values.shape[1])
    sample = values[:steps, :, :: math.ceil(values.shape[-1] / _SCREENED_QUANTITIES)].flatten(0, 1)
    sample = torch.nn.functional.normalize(sample - sample.mean(0), dim=0, eps=1e-30).nan_to_num(0.0)
    points = coordinates[:steps].flatten(0, 1)
    return ((sample.mT @ points).square() + 0.5 * (sample.mT @ points.square()).square()).amax(0)


def _least_squares(features: Tensor, values: Tensor) -> Tensor:
    features, values = features - features.mean(0), values.double()
    gram = features.mT @ features
    gram.diagonal().add_(1e-10 * len(features))
    return torch.cholesky_solve(features.mT @ (values - values.mean(0)), torch.linalg.cholesky_ex(gram).L)
