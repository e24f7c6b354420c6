"""Fitting the maps that straighten a posterior to some of its points and their gradients.

Each map lowers the Fisher divergence, the mean square of the whitened gradient's distance from a standard
normal's, as in Seyboldt et al.'s mass matrices. The points need not be exact draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.families.conditional_maps import (
    Block,
    Conditional,
    Skew,
    Straightening,
    plan_blocks,
    stretch_rank,
)
from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal, Map
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise
from inclusive_vi.transport.conditional_fit import fit_conditional
from inclusive_vi.transport.coupled_fit import fit_coupled
from inclusive_vi.transport.local_gaussian import LocalGaussian

_PROBE_SDS, _PROBE_NATS = 3.0, 10.0
_LARGEST_DENSE_SCORE, _MOST_LOSS = 100, 1.02
_LEANS = (0.0, -0.2, 0.2, -0.4, 0.4, -0.6, 0.6, -0.8, 0.8)


class States(NamedTuple):
    """Points, (count, size) or (count, units, size), with the gradients of the log density at them."""

    points: Tensor
    gradients: Tensor

    def before(self, transform: Map) -> "States":
        """As they are in the space that `transform` pushes from."""
        with torch.enable_grad():
            source = transform.pull(self.points)[0].detach().requires_grad_()
            image, log_determinant = transform.push(source)
            total = (image * self.gradients).sum() + log_determinant.sum()
            return States(source.detach(), torch.autograd.grad(total, source)[0])

    def finite(self) -> "States":
        usable = (self.points + self.gradients).square().sum(1).isfinite()
        return States(self.points[usable], self.gradients[usable])

    def columns(self, index: list[int]) -> "States":
        return States(self.points[:, index], self.gradients[:, index])


def mismatch(states: States, transform: Map) -> Tensor:
    """About how far a whitened gradient's entries are from a standard normal's. Under 0.3 is a close fit."""
    white = states.before(transform)
    errors = (white.points + white.gradients).square().nan_to_num(nan=torch.inf).clamp_max(1e12)
    # One entry, such as a scale above thousands of groups, can hold up all the rest.
    return (
        errors.mean(-1).sqrt().log1p().mean(0).expm1() + errors.sqrt().log1p().mean(0).amax(-1).expm1()
    ) / 2


@torch.no_grad()
def fit_gaussians(states: States) -> LocalGaussian:
    """One for each unit, from states of shape (count, units, size)."""
    points, gradients = (part.double().nan_to_num(0.0, 0.0, 0.0) for part in states)
    centre, widths = points.mean(0), (_spread(points) / _spread(gradients)).sqrt()
    factor = widths
    if points.shape[-1] <= _LARGEST_DENSE_SCORE:
        points, gradients = (points - centre) / widths, _tamed((gradients - gradients.mean(0)) * widths)
        factor = widths[..., None] * _power(
            _covariance(points.transpose(0, 1), gradients.transpose(0, 1)), 0.5
        )
    return LocalGaussian(centre.to(states.points), factor.to(states.points))


@torch.no_grad()
def straighten(density: FullDensity, states: States, noise: Noise) -> Straightening:
    """From the outermost map inwards, each on the states that those after it leave."""
    roots, blocks = plan_blocks(density.target.space)
    centre, spread = states.points.median(0).values, _spread(states.points)
    layers, straighter = _fit_layers(states, dict.fromkeys(range(len(blocks))), blocks, centre, spread)
    if layers:
        probes = _probes(
            density, straighter.points, roots, [layers[number] for number in sorted(layers)], noise
        )
        starts: dict[int, Tensor | None] = {number: layer.coefficients for number, layer in layers.items()}
        layers, straighter = _fit_layers(states, starts, blocks, centre, spread, probes)
    found = [
        layers[number].coefficients if number in layers else centre.new_zeros(block.coefficients)
        for number, block in enumerate(blocks)
    ]
    return _fit_rest(straighter, roots, centre, spread, torch.cat([centre[:0], *found]))


@torch.no_grad()
def straighten_together(density: FullDensity, states: States) -> Transported:
    """With one `Coupled` map in place of the blocks' own."""
    roots = plan_blocks(density.target.space)[0]
    coupled = fit_coupled(density, *states, roots)
    states = states.before(coupled)
    centre = states.points.median(0).values
    return Transported(
        [*_fit_rest(states, roots, centre, _spread(states.points), centre[:0]).maps(roots, []), coupled]
    )


def _fit_rest(
    states: States, roots: list[int], centre: Tensor, spread: Tensor, coefficients: Tensor
) -> Straightening:
    """The maps inside the conditional ones, on the states that those leave."""
    states = states.before(Diagonal(centre, spread.log()))
    skew = _fit_skew(states.points, roots)
    if roots and _bend((pulled := states.before(skew)).columns(roots)) < 1.05 * _bend(states.columns(roots)):
        states = pulled
    else:
        skew.lean.zero_()
    widths = Diagonal(states.points.mean(0), 0.5 * (_spread(states.points) / _spread(states.gradients)).log())
    axes, log_lengths = _fit_stretch(states.before(widths))
    return Straightening(axes, log_lengths, *widths, skew.lean, centre, spread.log(), coefficients)


def _fit_layers(
    states: States,
    starts: dict[int, Tensor | None],
    blocks: list[Block],
    centre: Tensor,
    spread: Tensor,
    probes: States | None = None,
) -> tuple[dict[int, Conditional], States]:
    """The maps that help, by their blocks' numbers, and the states before them all."""
    layers = {}
    for number in sorted(starts, reverse=True):
        block = blocks[number]
        both = states if probes is None else States(*map(torch.cat, zip(states, probes, strict=True)))
        layer = Conditional(
            block, centre, spread, fit_conditional(*both, block, centre, spread, starts[number])
        )
        pulled, size = states.before(layer), len(centre)
        involved = [
            *block.drivers,
            *(index for part in (block.own, block.partner) if part for index in range(size)[part]),
        ]
        # Collinear coefficients lie on a ridge, which any change of one scale would bend.
        if _bend(pulled.columns(involved)) < _MOST_LOSS * _bend(states.columns(involved)):
            layers[number], states, probes = layer, pulled, probes and probes.before(layer).finite()
    return layers, states


def _probes(
    density: FullDensity, points: Tensor, roots: list[int], layers: list[Conditional], noise: Noise
) -> States:
    """States with the roots moved far out, and the groups with them: chains seldom get there until the map is right."""
    points = points[::2].clone()
    points[:, roots] += (
        _PROBE_SDS
        * _spread(points[:, roots])
        * noise.normal((len(points), len(roots)))
        * (noise.uniform((len(points), len(roots))) < 2 / max(len(roots), 1))
    )
    points = Transported(layers).push(points)[0]
    values, gradients = density.with_gradient(points)
    plausible = values > values.nan_to_num(neginf=torch.nan).nanmedian() - _PROBE_NATS * points.shape[1]
    return States(points[plausible], gradients[plausible]).finite()


def _spread(values: Tensor) -> Tensor:
    """An sd that one wild value does not decide."""
    distances = (values - values.median(0).values).abs()
    spread = distances.minimum(10 * distances.mean(0)).square().mean(0).sqrt()
    return torch.where(spread > 0, spread, 1.0)


def _bend(states: States) -> float:
    """What the best linear map would leave of the Fisher divergence, plus a constant."""
    points, gradients = (part - part.mean(0) for part in states)
    if not (points.isfinite().all() and gradients.isfinite().all()):
        return torch.inf
    if points.shape[1] > min(_LARGEST_DENSE_SCORE, len(points) // 3):
        return float((points.norm(dim=0) * gradients.norm(dim=0)).sum())
    left, right = (torch.linalg.qr(part, mode="r").R for part in (points, gradients))
    return float(torch.linalg.svdvals(left @ right.mT).sum())


def _fit_skew(points: Tensor, roots: list[int]) -> Skew:
    """For each root, the lean under which its values are likeliest, with a little in favour of none."""
    values, leans, only = (
        points[:, roots].mT,
        points.new_tensor(_LEANS),
        torch.zeros(1, dtype=torch.long, device=points.device),
    )
    scores = []
    for lean in leans:
        white, log_determinant = Skew(only, lean).pull(values[..., None])
        scores.append(
            -white[..., 0].std(1).log() - log_determinant.mean(1) - 0.03 * lean.abs()
            if roots
            else values[:, 0]
        )
    return Skew(only.new_tensor(roots), leans[torch.stack(scores).nan_to_num(-torch.inf).argmax(0)])


def _fit_stretch(states: States) -> tuple[Tensor, Tensor]:
    """The best covariance, in its most telling axes."""
    size = states.points.shape[1]
    step = 1 if size <= 400 else -(-len(states.points) // 192)
    points, gradients = (part[::step] - part.mean(0) for part in states)
    gradients, basis = _tamed(gradients), None
    if size > 2 * len(points):
        basis = torch.linalg.qr(torch.cat([points, gradients]).mT).Q
        points, gradients = points @ basis, gradients @ basis
    variances, axes = torch.linalg.eigh(_covariance(points, gradients))
    log_lengths = 0.5 * variances.clamp_min(1e-16).log()
    kept = log_lengths.abs().argsort(descending=True)[: stretch_rank(size)]
    return (axes[:, kept] if basis is None else basis @ axes[:, kept]), log_lengths[kept]


def _tamed(gradients: Tensor) -> Tensor:
    norms = gradients.norm(dim=-1, keepdim=True)
    return (gradients * (4 * norms.median(0).values / norms).clamp_max(1.0)).nan_to_num(0.0)


def _covariance(points: Tensor, gradients: Tensor) -> Tensor:
    """The geometric mean of the points' covariance and the inverse of the gradients', from (..., count, size)."""
    count, size = points.shape[-2:]
    ridge = torch.eye(size, dtype=points.dtype, device=points.device) * (1e-8 if count > 2 * size else 1e-2)
    spread, pull = (part.mT @ part / count + ridge for part in (points, gradients))
    root, inverse_root = _power(pull, 0.5), _power(pull, -0.5)
    return inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root


def _power(matrix: Tensor, power: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp_min(1e-16)[..., None, :] ** power @ axes.mT
