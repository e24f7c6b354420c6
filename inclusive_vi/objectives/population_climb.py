"""Score climbing for a population: an encoder for the units' own latents, under a family for the shared ones."""

from functools import partial

import torch
from torch import Tensor

from inclusive_vi.component import resolve
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.density import Density
from inclusive_vi.families.family import Family
from inclusive_vi.families.row_integrals import MOST_COMBINATIONS
from inclusive_vi.kernels.kernel import Kernel, State
from inclusive_vi.modelling.enumeration import count_combinations
from inclusive_vi.modelling.population_views import GivenShared
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.objective import Step


def set_up_units(target: Target, encoder: Family | None) -> tuple[GivenShared, Family]:
    """The units as a model of per-row latents alone, and their encoder."""
    if not target.structure.nested:
        raise InclusiveVIError(
            "MSC's encoder is for per-row latents under shared ones. Give it as the family."
        )
    if target.schema.simulations:
        raise InclusiveVIError("Simulations cannot train shared latents. Declare each with per_row=True.")
    if count_combinations(target.row_space) > MOST_COMBINATIONS:
        raise InclusiveVIError(
            f"Under shared latents, a row's discrete latents may have at most {MOST_COMBINATIONS} combinations of "
            "values. Make the shared ones nn.Parameters, or sum the discrete ones out with logsumexp."
        )
    units = GivenShared(target, torch.zeros(1, target.space.size))
    encoder = encoder or resolve(units.structure.family(units.space), Family)
    encoder.setup(units)
    return units, encoder


@torch.no_grad()
def at_centre(target: Target, family: Family) -> GivenShared:
    """The units, given the shared latents at the centre of q."""
    return GivenShared(target, family().sample(next(family.parameters()).new_zeros((1, family.noise_size))))


def population_step(
    target: Target,
    q: Density,
    units: Density,
    kernel: Kernel,
    state: State,
    batch: Batch,
    noise: State,
    control_variate: bool,
) -> Step:
    """Each chain gets a draw of the shared latents, and moves its units given that. The encoder climbs its score there.

    The same states give the gradient of each unit's marginal likelihood (Fisher's identity), on which q
    climbs the ELBO. Being linear in the log likelihood, that takes minibatches without the perturbation of a
    score climbed on them.
    """
    shared = q.sample(noise["shared"])

    def given(top: Tensor, points: Tensor) -> Tensor:
        return target.log_row_density(points, batch, top.expand(*points.shape[:-2], -1))

    density = partial(given, shared.detach())
    state, info = kernel.step(kernel.under_new_density(state, density), density, units, noise)
    weights = info.controlled_weights if control_variate else info.weights
    log_p = given(shared, state["position"])
    rest = (target.log_prior(shared) - q.path_log_prob(shared)).mean() / target.schema.rows
    # A unit whose chain has yet to find a possible state must not hold up the others.
    loss = -(weights * info.log_q).sum(0).mean() - log_p.masked_fill(log_p.isneginf(), 0.0).mean() - rest
    statistics = info.statistics | {"log_weight": info.statistics["log_weight"] + rest.detach()}
    return Step(loss + units._labelled_loss(state["position"]), state, statistics)
