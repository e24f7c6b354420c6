"""A short run of HMC, for a posterior that no Gaussian around a mode describes.

A hierarchy's funnel has no mode to climb to. With thousands of correlated coordinates, the mode and the diagonal
ELBO can both stop many sds from the mass.
"""

import torch

from inclusive_vi import progress
from inclusive_vi.families.conditional import ConditionalGaussian
from inclusive_vi.families.conditional_maps import plan_blocks
from inclusive_vi.families.density import Transported
from inclusive_vi.families.family import WhitenedFamily
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.structure import DENSE_LIMIT
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.msc import MSC
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared_problem import SharedProblem

# Sds of the log weights, at which independent proposals begin to fail, and at which they are of no use.
_POOR_SPREAD, _HOPELESS_SPREAD = 0.7, 1.5
_CHAINS, _MOST_ROUNDS = 32, 4


@torch.no_grad()
def pilot_run(parts: Approximation, rows: Rows, noise: Noise) -> None:
    """Move the family from the warm start's Gaussian to what the chains find. Here a default fit turns conditional."""
    target, family, objective = parts.target, parts.family, parts.objective
    able = target.differentiable and not (
        target.row_space.latents or objective.batch_size or progress.cut_short()
    )
    if not (able and isinstance(family, WhitenedFamily) and isinstance(q := family(), Transported)):
        return
    by_default = parts.family_is_open and isinstance(objective, MSC) and objective.chosen_kernel is None
    conditional = isinstance(family, ConditionalGaussian) or (
        by_default and bool(plan_blocks(target.space)[1])
    )
    diagonal = target.space.size > DENSE_LIMIT and objective.covering
    if not (conditional or diagonal):
        return
    density = FullDensity(target, rows)
    points, log_q = q.draw(noise.normal((4 * _CHAINS, family.noise_size)))
    log_weights = density(points) - log_q
    points, log_weights = points[log_weights.isfinite()], log_weights[log_weights.isfinite()]
    if len(points) < _CHAINS or not log_weights.std() > _POOR_SPREAD:
        return
    problem = SharedProblem(parts, density)
    budget = problem.budget(for_hmc=True)
    if not budget.affords_hmc:
        return
    progress.stage("Exploring by HMC")
    # No family holds a coupled map.
    sampler = problem.sampler(
        points[log_weights.argsort(descending=True)[:_CHAINS], None], noise, coupling=False
    )
    gain = 3.0 if log_weights.std() > _HOPELESS_SPREAD else 0.8
    draws = sampler.warm_up(budget.most_calls / 3, _MOST_ROUNDS, gain).flatten(0, 2)
    if conditional and (fitted := sampler.maps.present.straightening) is not None:
        (family if isinstance(family, ConditionalGaussian) else parts.turn_conditional()).start_from(fitted)
    elif diagonal and (draws.std(0) > 0).all():
        family.start_at(draws.mean(0), draws.std(0))
