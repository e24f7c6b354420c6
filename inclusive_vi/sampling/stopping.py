"""Running chains until their checks pass, or until it is plain that they will not."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.sampling.hmc import HamiltonianDraws, HamiltonianSampler

#: Some units, by their numbers, with their chains and their draws.
Finished = tuple[Tensor, HamiltonianSampler, HamiltonianDraws]

_FIRST_MOVES, _FIRST_DRAWS, _MOST_RESTARTS = 40, 3000, 3
_LIKE_STEPS = 3.0  # the ratio of the most steps to the fewest in one batch
_SLOW = 12  # times the first moves, which is worth another try at the map


def run_to_precision(
    sampler: HamiltonianSampler, most_calls: int, spare_calls: int = 0
) -> Iterator[Finished]:
    """Each unit leaves the batch when it is done. The sampler has been warmed up."""
    first, wanted = _first_moves(sampler), sampler.wanted_steps
    # All chains of a batch take as many steps, so units that want far more of them run apart.
    kinds = (wanted / wanted.median()).log().div(math.log(_LIKE_STEPS)).round()
    for kind in kinds.unique():
        part = sampler.select(kinds == kind)
        # A short run can pass by never meeting a rare part of the posterior, so a cheap one is made longer.
        moves = max(first, min(4 * first, int(spare_calls / 6 / (part.steps + 1))))
        yield from _continued(
            part, (kinds == kind).nonzero()[:, 0], moves, most_calls, spare_calls, restarts=0
        )


def _first_moves(sampler: HamiltonianSampler) -> int:
    return max(_FIRST_MOVES, int(min(_FIRST_DRAWS, 2.7 / sampler.policy.aimed_error**2)) // sampler.chains)


def _continued(
    sampler: HamiltonianSampler, units: Tensor, moves: int, most_calls: int, spare_calls: int, restarts: int
) -> Iterator[Finished]:
    """Units that diverge or mix slowly start again, apart from the others, behind a map refitted to their draws."""
    policy, first = sampler.policy, _first_moves(sampler)
    limit, began, refitted_at = most_calls, sampler.calls, 0
    while True:
        draws = sampler.run(moves, limit)
        found, made = draws.precision, sampler.moves
        diverging, unmixed, imprecise = found.failures(policy)
        passed, per_move = ~(diverging | unmixed | imprecise), (sampler.calls - began) / made
        broke = torch.zeros_like(passed)
        if sampler.calls + per_move > most_calls:
            # The overdraft is for units that fail by the Monte Carlo error alone, and by no more than it can mend.
            broke = (
                diverging
                | unmixed
                | ~imprecise
                | (found.error >= policy.largest_error * policy.overdraft**0.5)
            )
            limit = most_calls if broke.all() else round(policy.overdraft * most_calls)
        affordable = (limit - sampler.calls) / per_move
        if affordable < 1 or progress.cut_short():
            yield units, sampler, draws
            return
        # Errors shrink with the root of the number of moves, and R-hat's excess with the number itself.
        excess = (found.r_hat - 1) / (policy.largest_r_hat - 1)
        needed = made * (found.error / policy.largest_error).clamp_max(1e3).square().maximum(excess)
        diverges = (found.divergences > policy.most_divergences / 2) & (
            found.divergences * made * sampler.chains > 1.5
        )
        diverges &= sampler.retries  # otherwise retries are the first thing to try
        troubled = diverges | ((needed > _SLOW * first) & (made > 3 * refitted_at))
        restarted = torch.zeros_like(passed)
        if troubled.any() and restarts < _MOST_RESTARTS and affordable > 4 * first:
            part, refitted_at = sampler.select(troubled), made
            if (refitted := part.refit(draws.states[:, :, troubled])) or diverges.any():
                if refitted:
                    part.settle(limit)
                if restarts or not refitted:
                    part.step_size = part.step_size.where(~diverges[troubled], part.step_size / 2)
                part.discard()
                restarted = troubled
                if troubled.all():
                    del draws  # with thousands of latents, as large as all that the next run keeps
                yield from _continued(part, units[troubled], first, most_calls, spare_calls, restarts + 1)
        spare_moves = min(spare_calls / per_move, 2 * sampler.capacity / sampler.chains)
        error = found.error.maximum(found.moment_error.minimum(found.aim * (spare_moves / made / 1.3) ** 0.5))
        hopeless = ((found.divergences > 4 * policy.most_divergences) & sampler.retries) | (
            needed > 3 * (made + affordable)
        )
        # A longer run than can be kept only thins its draws.
        precise = passed & ((error <= found.aim) | (made * sampler.chains > 4 * sampler.capacity))
        done = (precise | broke | (hopeless & (made >= 3 * first))) & ~restarted
        if done.any():
            part = sampler.select(done)
            finished = draws if done.all() else part.draws()
            finished.precision = found.select(done)
            yield units[done], part, finished
        if not (going := ~(done | restarted)).any():
            return
        growth = 1.15 * min(float((error / found.aim)[going].median()), 10) ** 2
        sampler, units = sampler.select(going), units[going]
        moves = math.ceil(made * min(max(growth - 1, 0.3), 3))
        if not sampler.retries and diverging[going].double().mean() > 0.5:
            sampler.take_care()
