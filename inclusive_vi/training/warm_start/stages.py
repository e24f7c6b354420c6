"""Climb from several starts, choose among the places passed by their ELBO, and refine the best."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from inclusive_vi.checks.rounding import rounding_noise
from inclusive_vi.families.discrete_mixture import DiscreteMixture
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.row_integrals import by_quadrature
from inclusive_vi.modelling.model_faults import drop_nan_gradients
from inclusive_vi.modelling.row_samples import first_rows, has_many_groups, subsample
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.progress import cut_short
from inclusive_vi.randomness import Noise
from inclusive_vi.training.warm_start.climbing import NEWTON_SIZE, climb
from inclusive_vi.training.warm_start.combinations import start_combinations
from inclusive_vi.training.warm_start.integrated_rows import settle_on_all_rows, with_rows_integrated
from inclusive_vi.training.warm_start.paths import start_paths
from inclusive_vi.training.warm_start.refinement import Candidate, refine, robust_elbo
from inclusive_vi.training.warm_start.search import Search
from inclusive_vi.training.warm_start.some_units import start_from_units, with_some_units
from inclusive_vi.transport.local_gaussian import MOST_MODES, SEARCHED_SIZE, LocalGaussian, parted

_SEARCH_ROWS, _CURVATURE_ROWS = 8192, 100_000
_KEPT_NATS, _WEIGHTY_NATS = 30.0, 8.0  # how far a mode's ELBO may lie below the best
_FAR_OUT = 30.0  # whose exponential has no digits left after the point
_MORE_STARTS = 16  # of each kind, in each further round of a search that has met several modes
_GRACE_ROUNDS = 15  # how long the other starts may go on once one has arrived


@torch.no_grad()
def warm_start(approximation: Approximation, rows: Rows, noise: Noise) -> None:
    """Whiten the family by the best Gaussian found, and keep the other modes for the diagnostics."""
    family = approximation.family
    if isinstance(family, DiscreteMixture):
        start_combinations(family, FullDensity(approximation.target, rows), noise)
    elif not isinstance(family, WhitenedFamily):
        start_paths(approximation, rows, noise)
    elif approximation.target.row_space.latents and not by_quadrature(approximation.target):
        stand_in, sample = with_some_units(approximation, rows, noise)
        warm_start(stand_in, sample, noise)
        start_from_units(approximation, stand_in, sample, noise)
    elif approximation.target.row_space.latents:
        stand_in, sample = with_rows_integrated(approximation, rows, noise)
        approximation.other_modes = _whiten(stand_in, family, sample, noise)
        settle_on_all_rows(approximation, rows, noise)
    else:
        approximation.other_modes = _whiten(approximation, family, rows, noise)


def _whiten(
    approximation: Approximation, family: WhitenedFamily, rows: Rows, noise: Noise
) -> list[tuple[Tensor, Tensor]]:
    target = approximation.target
    density = _on_sample(approximation, rows, _SEARCH_ROWS, noise)
    found = _modes(density, noise)
    nearby = found[0].gaussian.density().sample(noise.normal((8, target.space.size)))
    if drop_nan_gradients(target, first_rows(density.rows, target.separable), nearby, share=0.25):
        found = _modes(density, noise)
    if density.rows is not rows:
        found = _distinct([_polish(approximation, rows, candidate.gaussian, noise) for candidate in found])
    family.start_at(*found[0].gaussian, covering=approximation.objective.covering)
    return [candidate.gaussian for candidate in found[1:]]


def _on_sample(approximation: Approximation, rows: Rows, count: int, noise: Noise) -> FullDensity:
    """The density on all rows or, if they are many, on a sample that stands for them."""
    target = approximation.target
    # Whoever asks for minibatches may not afford all rows.
    grouped = approximation.objective.batch_size is None and has_many_groups(rows, target.model.observed)
    if rows.count <= 2 * count or not target.separable or grouped:
        return FullDensity(target, rows)
    return FullDensity(target, subsample(rows, count, noise), rows.count / count)


def _modes(density: FullDensity, noise: Noise) -> list[Candidate]:
    """The best first. The search goes on from each new mode that holds mass, until it meets no more."""
    search = Search(density, noise)
    found: list[Candidate] = []
    points = search.starts()
    weighty: list[Candidate] = []
    for _ in range(MOST_MODES):
        explored = _distinct(_explore(density, points, noise), found)[: None if len(weighty) > 1 else 4]
        known = found
        refined = [item if cut_short() else refine(density, item.gaussian, noise) for item in explored]
        found = _distinct(known + refined)
        weighty = found[:1] + [
            mode
            for mode in found[1:]
            if mode.elbo > found[0].elbo - _WEIGHTY_NATS
            and parted(density, mode.gaussian.centre, found[0].gaussian.centre)
        ]
        new = [
            mode.gaussian
            for mode in weighty
            if not any(mode.gaussian.overlaps(old.gaussian) for old in known)
        ]
        if not new or len(weighty) == MOST_MODES or cut_short():
            break
        starts = [search.hills(mode) for mode in new[:4]]
        if len(weighty) > 1 and search.thorough:
            starts += [search.scattered(_MORE_STARTS), search.relabelled(new[0].centre, _MORE_STARTS)]
        points = torch.cat(starts)[: None if search.thorough else 2]
        if not len(points):
            break
    return found


def _explore(density: FullDensity, points: Tensor, noise: Noise) -> list[Candidate]:
    """For each start, the best Gaussian on its path, as in Pathfinder: in a funnel that is not the last."""
    size = density.target.space.size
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
    white, deadline, improved = torch.cat([half, -half]), math.inf, 0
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
                    improved = number if elbo > best[start].elbo + 1 else improved
                    best[start] = Candidate(gaussian, elbo)
        # Starts that go on climbing while their Gaussians get no better are on their way down a funnel.
        stalled = size > NEWTON_SIZE and number.bit_count() == 1 and number >= max(4, 2 * improved)
        if number >= deadline or (stalled and max(item.elbo for item in best) > -math.inf):
            break
        leader = max(range(len(best)), key=lambda start: best[start].elbo)
        if leader in waypoint.starts[waypoint.arrived]:
            deadline = min(deadline, 2 * number + _GRACE_ROUNDS)
    return _without_mirages(density, best, noise)


def _without_mirages(density: FullDensity, candidates: list[Candidate], noise: Noise) -> list[Candidate]:
    """Far out, a difference of huge numbers, such as of two lgammas, can round to a peak above the true one."""
    centres = torch.stack([candidate.gaussian.centre for candidate in candidates])
    if centres.abs().max() < _FAR_OUT:
        return candidates
    target = density.target
    in_torch = partial(target.log_density, batch=first_rows(density.rows, target.separable))
    doubts = rounding_noise(target, in_torch, centres, noise).nan_to_num(posinf=0.0)  # infinite at a bound
    sound = [item for item, doubt in zip(candidates, doubts.tolist(), strict=True) if doubt < _KEPT_NATS]
    return sound or candidates


def _distinct(candidates: list[Candidate], known: Sequence[Candidate] = ()) -> list[Candidate]:
    """The best first, of those that might hold mass and lie apart from one another and from the `known`."""
    ranked = sorted(candidates, key=lambda candidate: -candidate.elbo)
    floor = max(candidate.elbo for candidate in (ranked[0], *known)) - _KEPT_NATS
    kept: list[Candidate] = []
    for candidate in ranked:
        apart = not any(candidate.gaussian.overlaps(other.gaussian) for other in (*known, *kept))
        if apart and (candidate.elbo > floor or not (known or kept)):
            kept.append(candidate)
    return kept[: MOST_MODES if len(ranked[0].gaussian.centre) <= SEARCHED_SIZE else 4]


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
