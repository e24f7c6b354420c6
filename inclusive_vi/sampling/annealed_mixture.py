"""The rung that finds and weighs separate modes, in few coordinates: a mixture is annealed from the prior.

It needs no gradients, and owes nothing to q until its last draws, of which q proposes a share.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from inclusive_vi import progress
from inclusive_vi.checks.draws import Draws, Start, WeightedDraws
from inclusive_vi.checks.verdict import flagged
from inclusive_vi.checks.weights import weights
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.problem import Problem
from inclusive_vi.randomness import Noise
from inclusive_vi.sampling.importance import short_of_aim
from inclusive_vi.sampling.ladder import Rung
from inclusive_vi.transport.mixture import Mixture

_NUMBERS_AT_ONCE = 2**19
_MOST_ROUNDS, _LAST_ROUNDS, _EFFICIENT = (
    48,
    12,
    0.35,
)  # the last are at full power, until the weights are that even
# A rise in the power may keep this share of the effective draws, or the second if they are under the third of all.
_KEPT, _KEPT_OF_FEW, _FEW = 0.35, 0.75, 0.1
_FIRST_DRAWS, _MOST_DRAWS, _SHARE_OF_Q = 4096, 2**16, 8
_THIN = 100.0  # q is too thin to propose where the posterior is so many times as dense


class AnnealedMixture(Rung):
    name, starts = "annealing", 1

    def units_at_once(self, problem: Problem) -> int:
        size = problem.target.space.size
        return _NUMBERS_AT_ONCE // (math.prod(_effort(size)) * size)

    def draws(self, problem: Problem, start: Start | None, noise: Noise) -> Iterator[tuple[Tensor, Draws]]:
        progress.stage("Annealing")
        mixture, count = anneal_mixture(problem, noise), _FIRST_DRAWS
        while True:
            draws = _weighed(problem, mixture, count, noise)
            draws.start = start
            hopeful = short_of_aim(draws) & (
                draws.precision.ess > problem.policy.least_effective_share * count
            )
            if count >= _MOST_DRAWS or not hopeful.any() or progress.cut_short():
                break
            count *= 2 if not (hopeful & short_of_aim(draws, 1.8)).any() else 4
        yield torch.arange(problem.units, device=noise.device), draws


def _effort(size: int) -> tuple[int, int]:
    """The components, and the draws in a round."""
    return (6, 1024) if size == 1 else (16, 2048) if size <= 3 else (16, 4096) if size <= 6 else (8, 4096)


def anneal_mixture(problem: Problem, noise: Noise) -> Mixture:
    """Each round raises each unit's power as far as its weights bear, and takes a step of EM towards that density."""
    (centre, spread), prior = problem.prior, problem.prior.density()
    components, count = _effort(centre.shape[-1])
    centres = centre[:, None] + 0.7 * spread[:, None] * noise.normal(
        (problem.units, components, centre.shape[-1])
    )
    mixture = Mixture(centres, (0.8 * spread[:, None]).expand_as(centres).diag_embed())
    rises, power, left = (
        torch.logspace(0, -12, 25).to(centre)[:, None],
        torch.zeros_like(centre[:, 0]),
        _LAST_ROUNDS,
    )
    for _ in range(_MOST_ROUNDS):
        points = mixture.sample(count, noise)
        white, terms = mixture.parts(points)
        base = prior.log_prob(points)
        ratio, base = problem(points) - base, base - terms.logsumexp(1).mT
        if not (power == 1).all():
            powers = power.lerp(torch.ones_like(power), rises)
            effective = Weights(base[:1024, None] + powers * ratio[:1024, None]).effective_size
            needed = (_KEPT * effective[-1]).maximum((_KEPT_OF_FEW * effective[-1]).clamp_max(_FEW * 1024))
            power = powers.gather(0, (effective >= needed).long().argmax(0)[None])[0]
        tempered, arrived = Weights(base + power * ratio), bool((power == 1).all())
        mixture.adapt(white, terms, tempered.log)
        even = arrived and bool((tempered.effective_size > _EFFICIENT * count).all())
        if even or not (left := left - arrived) or progress.cut_short():
            break
        if left > 2:
            mixture.relocate(points, terms, tempered.log, noise)
    return mixture


def _weighed(problem: Problem, mixture: Mixture, count: int, noise: Noise) -> WeightedDraws:
    share = count // _SHARE_OF_Q

    def coverage(points: Tensor) -> Tensor:
        log_q = torch.cat([problem.q.log_prob(piece) for piece in points.split(1024)]).nan_to_num(-math.inf)
        return (mixture.log_prob(points) + math.log(count - share)).logaddexp(log_q + math.log(share))

    own = problem.q.sample(noise.normal((share, problem.units, problem.noise_size)))
    points = torch.cat([mixture.sample(count - share, noise), own])
    draws = WeightedDraws(problem, "annealing", points, problem(points) - coverage(points) + math.log(count))
    draws.coverage = coverage
    return draws


@torch.no_grad()
def lost_mass(problem: Problem, noise: Noise) -> float:
    """The largest share of a posterior that annealing finds where q is too thin, though q's weights look sound."""
    own = WeightedDraws(problem, "importance", *problem.propose(problem.policy.proposals[0], noise))
    sound = (~flagged(list(weights(problem, own, noise)), problem.everywhere(False))).nonzero()[:, 0]
    largest = 0.0
    for units in sound.split(max(1, AnnealedMixture().units_at_once(problem))) if len(sound) else ():
        part = problem.select(units)
        found = _weighed(part, anneal_mixture(part, noise), _FIRST_DRAWS, noise)
        pool = found.pool(None, noise)
        thin = part(pool) - part.q.log_prob(pool) > found.weights.log_mean + math.log(_THIN)
        largest = max(largest, float((thin.double().mean(0) * (found.weights.effective_size > 100)).max()))
    return largest
