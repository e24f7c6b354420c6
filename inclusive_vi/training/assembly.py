"""From what the user named to a checked approximation, with defaults for the rest."""

import copy
import logging

import torch

from inclusive_vi.component import resolve
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.family import DENSE_LIMIT, Family
from inclusive_vi.models.examination import check_rows, settle_batching
from inclusive_vi.models.model import Model
from inclusive_vi.models.target import Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import seeded
from inclusive_vi.training.options import FitOptions

logger = logging.getLogger("inclusive_vi")

#: From this many rows on, shared latents are fitted on minibatches unless an objective is named.
LARGE_ROWS = 20_000


def assemble(
    model: Model,
    dataset: Dataset,
    family: Family | str | None,
    objective: Objective | str | None,
    options: FitOptions,
    device: torch.device | str = "cpu",
) -> Approximation:
    """The model is used as it is, so that its parameters are learned in place. The others are copied."""
    with seeded(options.seed, "parameters"):
        target = Target(model, dataset.schema)
        dtype = getattr(torch, options.dtype or ("float32" if target.structure == "per_row" else "float64"))
        target.to(device, dtype).eval()
        for rows in filter(None, (dataset.train, dataset.test)):
            rows.dtype, rows.device = dtype, torch.device(device)
            check_rows(target, rows)
        with torch.no_grad():
            model.initialise(dataset.train)
        settle_batching(target, dataset.train)
        chosen_family = copy.deepcopy(resolve(family or _default_family(target), Family))
        chosen_objective = copy.deepcopy(resolve(objective or _default_objective(target), Objective))
        return Approximation(target, chosen_family, chosen_objective, dtype).to(device)


def _default_family(target: Target) -> str:
    if target.structure == "sequential":
        return "TwistedGaussian"
    if target.structure != "per_row":
        return "FullRankGaussian" if target.space.size <= DENSE_LIMIT else "LowRankGaussian"
    supports = {latent.support for latent in target.latents.values()}
    if supports == {torch.distributions.constraints.boolean}:
        return "BernoulliEncoder"
    return "CategoricalEncoder" if target.space.discrete else "GaussianEncoder"


def _default_objective(target: Target) -> str:
    if target.structure == "mixed":
        return "SemiDAIS"
    if (
        target.structure == "shared"
        and target.schema.rows >= LARGE_ROWS
        and target.separable
        and not target.batcher.looped
    ):
        logger.info(
            f"With {target.schema.rows:,} rows and no objective named, the fit uses SLDAIS, on minibatches."
        )
        return "SLDAIS"
    return "MSC"
