"""A population's shared latents, from a short run of HMC on them and the own latents of some of its units."""

import torch

from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.families.gaussian import FullRankGaussian, LowRankGaussian
from inclusive_vi.modelling.population_views import Joint
from inclusive_vi.modelling.row_samples import subsample
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared_problem import SharedProblem
from inclusive_vi.transport.local_gaussian import LocalGaussian, moment_match

_FEWEST_UNITS, _MOST_UNITS, _CHAINS, _MOST_CALLS = 48, 512, 16, 400


def with_some_units(approximation: Approximation, rows: Rows, noise: Noise) -> tuple[Approximation, Rows]:
    """A model of shared latents alone, and the sample of rows whose latents are among them."""
    target = approximation.target
    sample = subsample(rows, min(_MOST_UNITS, max(_FEWEST_UNITS, 4 * target.space.size)), noise)
    joint = Joint(target, sample.count)
    joint.compiles = False  # the run is too short to repay it
    family = FullRankGaussian() if joint.space.size <= DENSE_LIMIT else LowRankGaussian()
    return Approximation(joint, family, MSC(), approximation.dtype).to(approximation.device), sample


def start_from_units(
    approximation: Approximation, stand_in: Approximation, sample: Rows, noise: Noise
) -> None:
    """The family is as wide as the sample's posterior, in which the whole table's lies."""
    family, size = approximation.family, approximation.target.space.size
    problem = SharedProblem(stand_in, FullDensity(stand_in.target, sample))
    points, log_weights = problem.propose(16 * _CHAINS, noise)
    if not problem.obstacle_to_hmc() and log_weights.isfinite().sum() >= _CHAINS:
        sampler = problem.sampler(points[log_weights[:, 0].topk(_CHAINS).indices], noise, coupling=False)
        points = sampler.warm_up(_MOST_CALLS, 2)

    def of_shared(draws: torch.Tensor) -> LocalGaussian:
        return moment_match(draws[..., :size].reshape(-1, size), shrinkage=1.0)

    found = of_shared(points)
    if isinstance(family, WhitenedFamily):
        family.start_at(*found, covering=approximation.objective.covering)
    white = noise.normal((max(256, 4 * size), problem.noise_size))
    modes = [of_shared(mode.density().sample(white)) for mode in problem.other_modes]
    approximation.other_modes = [mode for mode in modes if not mode.overlaps(found)]
