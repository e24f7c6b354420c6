"""Running HMC until its checks pass, or until it is plain that they will not."""

import math
from dataclasses import replace

from inclusive_vi import progress
from inclusive_vi.correction.chain_checks import LARGEST_ERROR, MOST_DIVERGENCES, ChainCheck, check_chains
from inclusive_vi.correction.hamiltonian import HamiltonianSampler
from inclusive_vi.estimators.chains import Chains

_FIRST_MOVES, _FIRST_DRAWS, _MOST_RESTARTS = 40, 3000, 3
_OVERDRAFT = 2.5  # times the budget, for chains that lack only a little more length
_SLOW = 12  # times the moves so far, which is worth another try at the map


def sample_until_sure(
    sampler: HamiltonianSampler, most_calls: int, spare_calls: int = 0
) -> tuple[Chains, ChainCheck]:
    """A run that diverges or mixes slowly starts again behind a map refitted to its draws."""
    sampler.warm_up(most_calls / 4)
    sampler.settle(most_calls / 3)
    first = max(_FIRST_MOVES, _FIRST_DRAWS // sampler.chains)
    # A short run can pass by never meeting a rare part of the posterior, so a cheap one is made longer.
    moves = max(first, min(4 * first, int(spare_calls / 6 / (sampler.steps + 1))))
    restarts, limit, began, refitted_at = 0, most_calls, sampler.calls, 0
    while True:
        chains = sampler.run(moves, limit)
        check = check_chains(chains, sampler.density.target.results, by_quantiles=True)
        per_move = (sampler.calls - began) / sampler.moves
        if sampler.calls + per_move > most_calls:
            limit = round(_OVERDRAFT * most_calls) if _nearly_sure(check) else most_calls
        affordable = (limit - sampler.calls) / per_move
        if affordable < 1 or progress.cut_short():
            return chains, check
        # Errors shrink with the root of the number of moves, and R-hat's excess with the number itself.
        needed = sampler.moves * max(min(check.error / LARGEST_ERROR, 1e3) ** 2, (check.r_hat - 1) / 0.05)
        diverges = (
            check.divergences > MOST_DIVERGENCES / 2
            and check.divergences * sampler.moves * sampler.chains > 1.5
        )
        slow = needed > _SLOW * first and sampler.moves > 3 * refitted_at
        if (diverges or slow) and restarts < _MOST_RESTARTS and affordable > 4 * first:
            refitted_at = sampler.moves
            if (refitted := sampler.refit(chains.points)) or diverges:
                if refitted:
                    sampler.settle(limit)
                if diverges and (restarts or not refitted):
                    sampler.step_size /= 2
                sampler.discard()
                moves, restarts, began, refitted_at = first, restarts + 1, sampler.calls, 0
                continue
        spare_moves = min(spare_calls / per_move, 2 * sampler.capacity / sampler.chains)
        error = max(
            check.error, min(check.moment_error, check.aim * (spare_moves / sampler.moves / 1.3) ** 0.5)
        )
        hopeless = check.divergences > 4 * MOST_DIVERGENCES or needed > 3 * (sampler.moves + affordable)
        # A longer run than can be kept only thins its draws.
        spent = not check.problems and sampler.moves * sampler.chains > 4 * sampler.capacity
        if (error <= check.aim and not check.problems) or spent or (hopeless and sampler.moves >= 3 * first):
            return chains, check
        growth = 1.15 * min(error / check.aim, 10) ** 2
        moves = math.ceil(sampler.moves * min(max(growth - 1, 0.3), 3))


def _nearly_sure(check: ChainCheck) -> bool:
    """Whether the Monte Carlo error alone fails, and by no more than the overdraft should mend."""
    otherwise_sound = not replace(check, error=0.0).problems
    return otherwise_sound and LARGEST_ERROR < check.error < LARGEST_ERROR * _OVERDRAFT**0.5
