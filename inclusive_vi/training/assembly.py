"""From what the user named to a checked approximation, with defaults for the rest."""

import copy

import torch

from inclusive_vi.component import resolve
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import logger
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.model_checks import check_rows, settle_batching
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import seeded
from inclusive_vi.training.options import FitOptions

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
        dtype = getattr(torch, options.dtype or target.structure.dtype)
        target.to(device, dtype).eval()
        for rows in filter(None, (dataset.train, dataset.test)):
            rows.dtype, rows.device = dtype, torch.device(device)
            check_rows(target, rows)
        with torch.no_grad():
            model.initialise(dataset.train)
        settle_batching(target, dataset.train)
        chosen_family = copy.deepcopy(resolve(family or target.structure.family(target.space), Family))
        chosen_objective = copy.deepcopy(resolve(objective or _default_objective(target), Objective))
        return Approximation(target, chosen_family, chosen_objective, dtype).to(device)


def _default_objective(target: Target) -> str:
    if (
        target.structure.all_shared
        and target.schema.rows >= LARGE_ROWS
        and target.separable
        and not target.batcher.looped
    ):
        logger.info(
            f"With {target.schema.rows:,} rows and no objective named, the fit uses SLDAIS, on minibatches."
        )
        return "SLDAIS"
    return target.structure.objective
