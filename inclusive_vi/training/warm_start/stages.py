"""Climb from several starts, choose among the places passed by their ELBO, and refine the best."""

import math

import torch

from inclusive_vi.estimators.local_gaussian import LocalGaussian
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.modelling.model_checks import finite_points
from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.randomness import Noise
from inclusive_vi.training.warm_start.climbing import climb
from inclusive_vi.training.warm_start.integrated_rows import settle_on_all_rows, with_rows_integrated
from inclusive_vi.training.warm_start.paths import start_paths
from inclusive_vi.training.warm_start.pilot_hmc import pilot_run
from inclusive_vi.training.warm_start.refinement import Candidate, refine, robust_elbo

_SEARCH_ROWS, _CURVATURE_ROWS = 8192, 100_000
_OTHER_MODE_NATS, _MOST_OTHER_MODES = 30.0, 3
_GRACE_ROUNDS = 15  # how long the other starts may go on once one has arrived


@torch.no_grad()
def warm_start(approximation: Approximation, rows: Rows, noise: Noise) -> None:
    """Whiten the family by the best Gaussian found, and keep the other modes for the diagnostics."""
    target, family = approximation.target, approximation.family
    if target.structure.in_time:
        return start_paths(approximation, rows, noise)
    if target.structure.nested:
        stand_in, sample = with_rows_integrated(approximation, rows, noise)
        warm_start(stand_in, sample, noise)
        approximation.other_modes = stand_in.other_modes
        return settle_on_all_rows(approximation, rows, noise)
    if not target.structure.all_shared or not isinstance(family, WhitenedFamily):
        return
    density = _on_sample(approximation, rows, _SEARCH_ROWS, noise)
    explored = _explore(density, noise)
    found = _distinct([refine(density, candidate.gaussian, noise) for candidate in _distinct(explored)])
    if density.rows is not rows:
        found = _distinct([_polish(approximation, rows, candidate.gaussian, noise) for candidate in found])
    best, covering = found[0].gaussian, approximation.objective.covering
    family.start_at(
        *(pilot_run(density, best, noise) if covering and density.rows is rows else best), covering=covering
    )
    approximation.other_modes = [candidate.gaussian for candidate in found[1:]]


def _on_sample(approximation: Approximation, rows: Rows, count: int, noise: Noise) -> FullDensity:
    """The density on all rows or, if they are many, on a sample that stands for them."""
    if rows.count <= 2 * count or not approximation.target.separable:
        return FullDensity(approximation.target, rows)
    return FullDensity(approximation.target, subsample(rows, count, noise), rows.count / count)


def _explore(density: FullDensity, noise: Noise) -> list[Candidate]:
    """For each start, the best Gaussian on its path, as in Pathfinder: in a funnel that is not the last."""
    size = density.target.space.size
    points = finite_points(density, 8 if size <= 100 and not density.target.batcher.looped else 4, noise)
    factor = torch.ones_like(points)
    best = [
        Candidate(LocalGaussian(point, 0.1 * unit), -math.inf)
        for point, unit in zip(points, factor, strict=True)
    ]
    if size <= DENSE_LIMIT:
        factor = factor.diag_embed()
        best = [
            Candidate(LocalGaussian(item.gaussian.centre, item.gaussian.factor.diag()), item.elbo)
            for item in best
        ]
    half = noise.normal((8, size))
    white, deadline = torch.cat([half, -half]), math.inf
    for number, waypoint in enumerate(climb(density, points, factor, noise)):
        judged = waypoint.arrived | (number.bit_count() <= 1) | (number >= deadline)
        gaussians = [
            LocalGaussian(*pair)
            for pair in zip(waypoint.points[judged], waypoint.factor[judged], strict=True)
        ]
        if gaussians:
            draws, log_q = map(
                torch.stack, zip(*(gaussian.density().draw(white) for gaussian in gaussians), strict=True)
            )
            for start, gaussian, log_weights in zip(
                waypoint.starts[judged].tolist(), gaussians, density(draws) - log_q, strict=True
            ):
                if (elbo := robust_elbo(log_weights)) > best[start].elbo:
                    best[start] = Candidate(gaussian, elbo)
        if number >= deadline:
            break
        leader = max(range(len(best)), key=lambda start: best[start].elbo)
        if leader in waypoint.starts[waypoint.arrived]:
            deadline = min(deadline, 2 * number + _GRACE_ROUNDS)
    return best


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The best, and those of the next best that lie elsewhere and might hold mass."""
    ranked = sorted(candidates, key=lambda candidate: -candidate.elbo)
    kept = ranked[:1]
    for candidate in ranked[1:]:
        matters = candidate.elbo > kept[0].elbo - _OTHER_MODE_NATS
        if matters and not any(candidate.gaussian.overlaps(other.gaussian) for other in kept):
            kept.append(candidate)
    return kept[: 1 + _MOST_OTHER_MODES]


def _polish(approximation: Approximation, rows: Rows, gaussian: LocalGaussian, noise: Noise) -> Candidate:
    """From a sample's posterior to the whole table's, which lies many sds away, in a few passes."""
    full = FullDensity(approximation.target, rows)
    shape_from = _on_sample(approximation, rows, _CURVATURE_ROWS, noise)
    affordable = shape_from.rows is rows
    start = gaussian.centre[None], gaussian.factor[None]
    *_, end = climb(full, *start, noise, rounds=10 if affordable else 4, shape_from=shape_from)
    options = []
    for option in (LocalGaussian(end.points[0], end.factor[0]), gaussian):
        points, log_q = option.density().draw(noise.normal((4, len(gaussian.centre))))
        options.append(Candidate(option, robust_elbo(full(points) - log_q)))
    best = max(options, key=lambda candidate: candidate.elbo)
    return refine(full, best.gaussian, noise) if affordable else best
