"""A Gaussian over shared latents and all units' own, in which the units are independent given the shared ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from inclusive_vi.families.density import Transported
from inclusive_vi.modelling.population_views import Joint, joined
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.transport.fisher_fit import States, fit_gaussians, mismatch
from inclusive_vi.transport.map_choice import ConditionalMaps, FittedMap

_DIFFERENCED_STATES, _MOST_SLOPES = 16, 2**20
# A poorer fit than this is worth trying the conditional maps for, which take seconds where the units are many.
_FAIR_FIT, _MANY_COORDINATES = 1.5, 1000


class _Apart(NamedTuple):
    """One map for the shared latents, and one for each unit's."""

    joint: Joint
    top: Transported
    units: Transported

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        shared, own = self.joint.split(source)
        (shared, first), (own, second) = self.top.push(shared), self.units.push(own)
        return joined(shared, own), first + second.sum(-1)

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        shared, own = self.joint.split(image)
        (shared, first), (own, second) = self.top.pull(shared), self.units.pull(own)
        return joined(shared, own), first + second.sum(-1)


class _Following(NamedTuple):
    """The units' coordinates move with the shared ones, by `slopes`: (shared, the others)."""

    centre: Tensor
    slopes: Tensor

    def push(self, source: Tensor) -> tuple[Tensor, Tensor]:
        shared, own = source[..., : len(self.centre)], source[..., len(self.centre) :]
        return torch.cat([shared, own + (shared - self.centre) @ self.slopes], -1), source.new_zeros(())

    def pull(self, image: Tensor) -> tuple[Tensor, Tensor]:
        return self._replace(slopes=-self.slopes).push(image)


def fit_arrow(density: FullDensity, states: States) -> Transported:
    joint = density.target
    assert isinstance(joint, Joint)
    shared, own = joint.split(states.points)
    maps = []
    if shared.shape[1] * own[0].numel() <= _MOST_SLOPES:
        maps = [_Following(shared.mean(0), _slopes(joint, density, states))]
        states = states.before(maps[0])
    top, units = (States(*pair) for pair in zip(*map(joint.split, states), strict=True))
    top_fit = fit_gaussians(States(*(part[:, None] for part in top))).select(0)  # type: ignore[arg-type]
    return Transported([_Apart(joint, top_fit.density(), fit_gaussians(units).density()), *maps])


def _slopes(joint: Joint, density: FullDensity, states: States) -> Tensor:
    """From differences of gradients. Those of a regression on the states would be mostly noise: each unit follows
    the shared latents only a little, and it is the sum over thousands that matters."""
    (top_sd, own_sd), step = (
        joint.split(states.points.std(0)),
        max(1, len(states.points) // _DIFFERENCED_STATES),
    )
    points, gradients = (part[::step] for part in states)
    signs = 1 - 2 * (torch.arange(len(points), device=points.device)[:, None] % 2)

    def bend(shared: Tensor, own: Tensor) -> Tensor:
        change = signs * (density.with_gradient(points + signs * joined(shared, own))[1] - gradients)
        return joint.split(change.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(0))[1]

    cross = torch.stack([bend(axis, 0 * own_sd) for axis in top_sd.diag()], -1) / top_sd
    within = (
        torch.stack([bend(0 * top_sd, axis) for axis in own_sd.diag_embed().unbind(1)], -1) / own_sd[:, None]
    )
    root, failed = torch.linalg.cholesky_ex(-(within + within.mT) / 2)
    slopes = (
        torch.cholesky_solve(cross, root).where(failed[:, None, None] == 0, 0.0).nan_to_num(0.0, 0.0, 0.0)
    )
    return slopes.permute(2, 1, 0).flatten(1)


class JointMaps(ConditionalMaps):
    """The Gaussian, or the conditional maps where those follow a funnel that it cannot."""

    def _by_blocks(self, seen: States, held_out: States) -> FittedMap:
        q = fit_arrow(self.density, seen)
        arrow = FittedMap(q, float(mismatch(held_out, q)))
        if arrow.mismatch < _FAIR_FIT and seen.points.shape[1] > _MANY_COORDINATES:
            return arrow
        return min(super()._by_blocks(seen, held_out), arrow, key=lambda fitted: fitted.burden)
