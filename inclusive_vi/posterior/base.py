"""The family that a DAIS fit anneals from, as a posterior of its own."""

import copy

from inclusive_vi.objectives.elbo import ELBO
from inclusive_vi.posterior.kinds import make_posterior
from inclusive_vi.posterior.posterior import Posterior


def base_posterior(posterior: Posterior) -> Posterior:
    """It shares the model and the data, and is corrected and checked when first asked."""
    parts = posterior.approximation
    if parts.objective.draws_from_family or parts.target.structure == "sequential":
        return posterior
    plain = copy.deepcopy(parts, {id(parts.target): parts.target})
    plain.objective = ELBO()
    plain.objective.setup(plain.target, plain.family)
    return make_posterior(plain, posterior.dataset, posterior.record, posterior.seed, posterior.correction)
