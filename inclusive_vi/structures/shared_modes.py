"""For shared latents, a mixture that begins at the warm start's modes."""

import math

import torch
from torch import Tensor

from inclusive_vi.estimators.weights import resample
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.transport.local_gaussian import (
    MOST_MODES,
    SEARCHED_SIZE,
    LocalGaussian,
    moment_match,
    parted,
)
from inclusive_vi.transport.mixture import Mixture

_PARTS = 4  # components for a mode, where the coordinates are few enough for them to follow its shape
_ROUNDS, _DRAWS = 6, 4096
_NEGLIGIBLE = 1e-4


class ModeMixture(Mixture):
    """`modes[k]` is the number of the mode that component k began at."""

    def __init__(self, problem: SharedProblem, starts: list[LocalGaussian], noise: Noise) -> None:
        self.problem, size = problem, len(starts[0].centre)
        parts = (
            max(1, min(_PARTS, 2 * _PARTS // len(starts))) if size <= problem.policy.few_coordinates else 1
        )
        centres, factors = (
            torch.stack(items).repeat_interleave(parts, 0) for items in zip(*starts, strict=True)
        )
        offsets = factors @ noise.normal((len(centres), size, 1))
        super().__init__((centres + 0.5 * (parts > 1) * offsets[..., 0])[None], factors[None])
        self.modes = torch.arange(len(centres), device=centres.device) // parts

    @property
    def mode_shares(self) -> list[float]:
        return self.modes.bincount(self.shares[0]).tolist()

    def propose(self, count: int, noise: Noise) -> tuple[Tensor, Tensor]:
        points = self.sample(count, noise)
        return points, self.problem(points) - self.log_prob(points)

    def note(self) -> str | None:
        held: dict[int, float] = {}  # by a mode's largest component, since one may have left its own mode
        centres, density = self.centres[0], self.problem.density
        for part in self.shares[0].argsort(descending=True).tolist() if self.modes.any() else ():
            mode = next((known for known in held if not parted(density, centres[known], centres[part])), part)
            held[mode] = held.get(mode, 0.0) + float(self.shares[0, part])
        shares = sorted((share for share in held.values() if share > 0.005), reverse=True)
        if len(shares) < 2:
            return None
        listed = ", ".join(f"{share:.0%}" for share in shares)
        return (
            f"The posterior has {len(shares)} separate modes, which hold {listed} of it, and a mean may lie "
            "between them. If they are relabellings of one another, order the latents with ivi.ordered."
        )


def fit_mixture(problem: SharedProblem, noise: Noise) -> ModeMixture | None:
    """None if the posterior needs none, or may have modes that the warm start did not meet."""
    density, size, others = problem.density, problem.target.space.size, list(problem.other_modes)
    bounded = bool(problem.target.batcher.bounds) and size <= problem.policy.few_coordinates
    if size > SEARCHED_SIZE or not (bounded or others):
        return None
    count = min(_DRAWS, problem.budget().first_draws)
    points, log_weights = (part[:, 0] for part in problem.propose(count, noise))
    # q may have spread over several modes. The one that it began at has the draws that no other claims.
    distances = [other.density().pull(points)[0].norm(dim=1) for other in others]
    unclaimed = torch.stack([torch.full_like(log_weights, math.inf), *distances]).amin(0) > 3 + size**0.5
    usable = log_weights.isfinite() & unclaimed
    if usable.sum() <= 2 * size:
        return None
    capped = log_weights.where(usable, -math.inf).clamp_max(log_weights[usable].quantile(0.9))
    resampled = points[resample(capped, noise.uniform((count,)))]
    first, peak = moment_match(resampled), resampled[density(resampled[:256]).argmax()]
    others = [other for other in others if parted(density, peak, other.centre)]
    if not (bounded or others):
        return None
    mixture = ModeMixture(problem, [first, *others], noise)
    for _ in range(_ROUNDS):
        points = mixture.sample(count, noise)
        white, terms = mixture.parts(points)
        mixture.adapt(white, terms, problem(points) - terms.logsumexp(1).mT)
        if not bounded and sum(mixture.mode_shares[1:]) < _NEGLIGIBLE**2:
            return None
    crowded = len(problem.other_modes) + 1 >= MOST_MODES and min(mixture.mode_shares) > _NEGLIGIBLE
    return None if crowded else mixture
