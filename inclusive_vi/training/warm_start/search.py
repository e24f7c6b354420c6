"""Where to climb from: the prior, points of every scale, and the hills that can be seen from a mode."""

import math

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.cost import count_cost
from inclusive_vi.modelling.model_checks import finite_points
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.randomness import Noise
from inclusive_vi.training.warm_start.prior_draws import prior_draws
from inclusive_vi.transport.local_gaussian import SEARCHED_SIZE, VALLEY_NATS, LocalGaussian

_NOMINAL_SECONDS, _FEWEST_POINTS, _MOST_POINTS = 0.008, 32, 2048  # for one batch of the search
_DECADES = (-4.0, 7.0)
_FARTHEST_TRANSFORMED = 15.0  # beyond exp(15), special functions in a model return rounding noise
_BATCHES_FOR_A_START = 32  # while no point has a finite density
_MOST_AXES, _RADII = 8, 12
_LOWEST_HILL_NATS, _MOST_HILLS = 200.0, 8


class Search:
    """Batches of points that are only evaluated, so that few need be climbed from."""

    def __init__(self, density: FullDensity, noise: Noise) -> None:
        self.density, self.noise, self.space = density, noise, density.target.space
        origin = 0 * noise.normal((self.space.size,))
        seconds = _NOMINAL_SECONDS / min(self.space.size, 4)  # chance finds less among more coordinates
        affordable = int(seconds / count_cost(density.target, density.rows, origin).per_draw)
        self.count = 32 * (min(_MOST_POINTS, max(_FEWEST_POINTS, affordable)) // 32)
        self.prior = origin.new_empty((0, len(origin)))  # the latest draws from it
        self.thorough = self.space.size <= SEARCHED_SIZE
        self.transformed = torch.zeros_like(origin, dtype=torch.bool)
        for name, transform in self.space.transforms.items():
            self.transformed[self.space.slices[name]] = transform is not None

    def starts(self) -> Tensor:
        """Some around the origin, and the densest of some groups of scattered points."""
        count = 6 if self.space.size <= 100 and not self.density.target.batcher.looped else 4
        scattered = self.scattered(4 if self.thorough else 2)
        try:
            near = finite_points(self.density, count, self.noise)
        except InclusiveVIError:
            for _ in range(_BATCHES_FOR_A_START):
                if len(scattered):
                    return scattered
                scattered = self.scattered(4)
            raise
        if self.thorough:
            return torch.cat([near, scattered])
        # Each start costs much, and one that is worse than these would hold the others up.
        better = scattered[
            self.density(torch.cat([scattered, near]))[: len(scattered)] > self.density(near).max()
        ]
        return torch.cat([better, near])[:count]

    def scattered(self, groups: int) -> Tensor:
        """The densest point of each group. Half of the groups are from the prior, where it is known."""
        self.prior = prior_draws(self.density, self.count, self.noise)
        unknown = self._of_every_scale()
        unknown[::2] = 2 * self.noise.normal(unknown[::2].shape)
        points = torch.cat([torch.where(self.prior.isnan(), unknown, self.prior), self._of_every_scale()])
        points = points.view(groups, -1, self.space.size)
        heights, best = self.density(points).max(1)
        return points[torch.arange(groups), best][heights.isfinite()]

    def _of_every_scale(self) -> Tensor:
        """In half of the points each coordinate has a scale of its own."""
        shape = (self.count, self.space.size)
        places = self.noise.uniform(shape)
        places[::2] = places[::2, :1].clone()
        free = self.noise.normal(shape) * 10 ** (_DECADES[0] + (_DECADES[1] - _DECADES[0]) * places)
        return torch.where(
            self.transformed, _FARTHEST_TRANSFORMED * (2 * self.noise.uniform(shape) - 1), free
        )

    def hills(self, mode: LocalGaussian) -> Tensor:
        """The highest peaks that lie beyond a valley, on straight lines from the mode."""
        top, places, heights = self.density(mode.centre), [], []
        lines = self._along_axes(mode, top)
        if self.thorough:
            rays = self._along_rays(mode)
            lines.append((rays, self.density(rays)))
        for points, seen in lines:
            floor = seen.cummin(1).values
            peak = (seen > seen.roll(1, 1)) & (seen >= torch.cat([seen[:, 1:], seen[:, -1:]], 1))
            hill = peak & (floor < seen.minimum(top) - VALLEY_NATS) & (seen > top - _LOWEST_HILL_NATS)
            places.append(points[hill])
            heights.append(seen[hill])
        return torch.cat(places)[torch.cat(heights).argsort(descending=True)[:_MOST_HILLS]]

    def _along_rays(self, mode: LocalGaussian) -> Tensor:
        """(lines, places, size), in random directions, from 2 to 100 sds."""
        white = torch.nn.functional.normalize(
            self.noise.normal((self.count // _RADII, self.space.size)), dim=1
        )
        radii = torch.logspace(math.log10(2), 2, _RADII).to(white)
        return mode.centre + radii[:, None] * (white @ mode.factor.mT)[:, None]

    def _along_axes(self, mode: LocalGaussian, top: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Points and their densities, up and down each coordinate of the smallest latents, such as a period."""
        pieces = sorted(self.space.slices.values(), key=lambda piece: piece.stop - piece.start)
        axes = [axis for piece in pieces for axis in range(piece.start, piece.stop)[:_MOST_AXES]][:_MOST_AXES]
        count, centre = max(8, self.count // len(axes)), mode.centre[axes, None]
        even = (torch.arange(count).to(centre) + self.noise.uniform((len(axes), 1))) * 2 / count - 1
        free = even.sign() * 10 ** (_DECADES[0] + (_DECADES[1] - _DECADES[0]) * even.abs())
        wide = torch.where(self.transformed[axes, None], _FARTHEST_TRANSFORMED * even, free)
        prior = self.prior[:count, axes].mT
        sd = mode.factor[axes].reshape(len(axes), -1).norm(dim=1, keepdim=True)
        nearby = sd * 1e3 ** even[:, ::4].abs() * even[:, ::4].sign()
        offsets = torch.cat([torch.where(prior.isnan(), wide, prior) - centre, nearby], 1).sort().values
        points = mode.centre.repeat(*offsets.shape, 1)
        points[torch.arange(len(axes)), :, axes] += offsets
        seen = self.density(points)
        up, down = seen.where(offsets > 0, top), seen.where(offsets < 0, top)
        return [(points, up), (points.flip(1), down.flip(1))]

    def relabelled(self, mode: Tensor, count: int) -> Tensor:
        """Copies of a mode with its latents' entries reordered or negated, which is how symmetric modes differ."""
        copies = []
        for number in range(count):
            z = self.space.constrain(mode)
            orders: dict[int, Tensor] = {}
            for name, value in z.items():
                if value.ndim and self.space.latents[name].support.event_dim < 2:
                    axis = (number // 2) % value.ndim
                    order = orders.setdefault(value.shape[axis], self.noise.permutation(value.shape[axis]))
                    z[name] = value.index_select(axis, order.to(value.device))
                if number % 2 and self.space.transforms[name] is None:
                    z[name] = z[name] * self.noise.normal(()).sign()
            copies.append(self.space.unconstrain(z))
        points = torch.stack(copies)
        return points[self.density(points).isfinite()]
