"""Fitting a `Coupled` map: its precision to the model's Hessians at some points, and its mean to the gradients."""

import torch
from torch import Tensor

from inclusive_vi.families.coupled_map import POINTS_AT_ONCE, Coupled
from inclusive_vi.modelling.target import FullDensity

_CURVATURES, _DIFFERENCE, _ITERATIONS = 48, 1e-4, 100
_PRIOR_SLOPES, _RIDGE = 0.01, 1e-10  # penalties; where the data swamps the prior, the Hessians hardly show it
_ALIKE, _ABSENT = 0.1, 20.0  # in the log of a precision


def fit_coupled(density: FullDensity, points: Tensor, gradients: Tensor, roots: list[int]) -> Coupled:
    others = [index for index in range(points.shape[1]) if index not in roots]
    empty = points.new_empty(0)
    layout = Coupled(
        torch.tensor(roots + others, device=points.device),
        points[:, roots].mean(0),
        points[:, roots].std(0),
        *[empty] * 3,
    )
    features = layout.features(points[:, roots])
    some = torch.linspace(0, len(points) - 1, _CURVATURES, device=points.device).long()
    curvatures = _curvatures(density, points[some], gradients[some], others, points.std(0))
    slices = density.target.space.slices.values()
    members = points.new_tensor([[part.start <= index < part.stop for index in others] for part in slices])
    gram, log_scales = _fit_precision(curvatures, features[some], members[members.any(1)])
    shaped = layout._replace(gram=gram, log_scales=log_scales)
    step = -(-len(points) // POINTS_AT_ONCE)
    pulls = _fit_pulls(shaped, features[::step], points[::step, others], gradients[::step, others])
    return shaped._replace(pulls=pulls)


def _curvatures(
    density: FullDensity, points: Tensor, gradients: Tensor, others: list[int], spread: Tensor
) -> Tensor:
    """Minus the Hessian in the effects at each point, by differences of the gradient."""
    steps = (_DIFFERENCE * spread).diag()[others]
    changes = (gradients[:, None] - density.with_gradient(points[:, None] + steps)[1])[..., others]
    found = changes / steps.sum(1, keepdim=True)
    return (found + found.mT) / 2


def _fit_precision(curvatures: Tensor, features: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """By least squares in the space that each Hessian whitens, where a ridge counts as much as any direction.

    `members`, (latents, effects), says which effects share their slopes.
    """
    units = curvatures.diagonal(0, 1, 2).abs().rsqrt()
    correlations = units[..., None] * curvatures * units[:, None]
    values, axes = torch.linalg.eigh(correlations)
    whitener = units[..., None] * axes * values.abs().rsqrt()[:, None]
    covariance = whitener @ whitener.mT
    first = features.new_zeros(2, features.shape[1], len(members))
    first[0, 1:] = _first_slopes(curvatures, correlations, features, members)
    first[1, 0] = -(covariance.diagonal(0, 1, 2).log().mean(0) @ members.mT) / members.sum(1) - 1
    # D turns the ridge, so the loss is far more sensitive to it than to P.
    paces = torch.stack([values.abs().amin(1).median().sqrt(), values.new_ones(())])[:, None, None]
    change = torch.zeros_like(first, requires_grad=True)

    def solved(slopes: Tensor) -> tuple[Tensor, Tensor]:
        """A, and each Hessian's error."""
        data, prior = (features @ slopes @ members).exp()
        scales, from_data = data[..., None] * data[:, None], curvatures - prior.diag_embed()
        gram = (from_data / scales).mean(0)
        return gram, gram * scales - from_data

    def closure() -> Tensor:
        change.grad, slopes = None, first + paces * change
        errors = solved(slopes)[1] @ covariance
        loss = (errors * errors.mT).sum() + _PRIOR_SLOPES * slopes[1, 1:].square().sum()
        loss.log().backward()
        return loss.log()

    torch.optim.LBFGS([change], max_iter=_ITERATIONS, line_search_fn="strong_wolfe").step(closure)
    slopes = first + paces * change.detach()
    # Where P moves as D A D does, the two cannot be told apart, and only A can hold a ridge.
    slopes[1, 0] -= _ABSENT * ((slopes[1, 1:] - 2 * slopes[0, 1:]).norm(dim=0) < _ALIKE)
    typical = units.median(0).values
    values, axes = torch.linalg.eigh(typical[:, None] * solved(slopes)[0] * typical)
    return axes * values.clamp_min(0) @ axes.mT / typical / typical[:, None], slopes @ members


def _first_slopes(curvatures: Tensor, correlations: Tensor, features: Tensor, members: Tensor) -> Tensor:
    """Of log D. Off the diagonal, the log of an entry is a constant plus those of its row and column."""
    logs = curvatures.abs().clamp_min(torch.finfo(curvatures.dtype).tiny).log().flatten(1)
    found = (torch.linalg.pinv(features) @ logs)[1:].unflatten(1, curvatures.shape[1:])
    weights = correlations.square().amin(0).fill_diagonal_(0.0)
    pairs = members @ weights @ members.mT
    return (weights * found).sum(-1) @ members.mT @ torch.linalg.pinv(pairs + pairs.sum(1).diag())


def _fit_pulls(coupled: Coupled, features: Tensor, effects: Tensor, gradients: Tensor) -> Tensor:
    """Generalised least squares: the gradient plus the precision times the point is D y + P m."""
    precision, data, prior = coupled.precision(features)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
    wanted = (covariance @ gradients[..., None])[..., 0] + effects
    design = (torch.stack([data, prior], 1)[:, :, None] * features[:, None, :, None]).flatten(1, 2)
    rows = [torch.einsum("kij,kbj->ibj", term[..., None] * covariance, design) for term in design.unbind(1)]
    normal = torch.cat(rows).flatten(1)
    found = torch.linalg.solve(
        normal + _RIDGE * normal.diagonal().diag(), (design * wanted[:, None]).sum(0).flatten()
    )
    return found.view(coupled.log_scales.shape)
