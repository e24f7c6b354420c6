"""From what the user named to a checked approximation, with defaults for the rest, and to where it starts."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import cast

import torch

from inclusive_vi.component import resolve
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.cost import COUNTED_ROWS
from inclusive_vi.modelling.latent import Latent, Values
from inclusive_vi.modelling.model import LogDensity, Model
from inclusive_vi.modelling.model_checks import check_rows, settle_batching
from inclusive_vi.modelling.row_samples import has_many_groups
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.simulated import disagreement, require_simulable
from inclusive_vi.modelling.target import Target
from inclusive_vi.modelling.training_mode import is_random, keeps_statistics, layer_names
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.randomness import seeded
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.start_from import family_digest, read_start, take_family, take_parameters
from inclusive_vi.training.warm_start import warm_start
from inclusive_vi.training.warm_start.labelled_rows import start_on_labelled
from inclusive_vi.training.warm_start.pilot_hmc import pilot_run

ModelLike = Model | str | Callable[[Values], torch.Tensor]

#: From this many rows on, shared latents are fitted on minibatches unless an objective is named.
LARGE_ROWS = 20_000
_NUMBERS_IN_ANY_ROW, _WIDE_ROW = 12, 64  # measured: a row's likelihood costs as much as twelve more columns


def is_bare(model: ModelLike) -> bool:
    """Whether it is a log density as a plain function."""
    return callable(model) and not isinstance(model, Model | type)


def as_model(model: ModelLike, latents: Mapping[str, Latent] | None) -> Model:
    if not is_bare(model):
        if latents is not None:
            raise InclusiveVIError("latents is for a bare log density; an ivi.Model declares its own.")
        return resolve(cast(Model, model), Model)
    if latents is None:
        raise InclusiveVIError("A log density needs its latents: latents={'beta': ivi.Latent(shape=(3,))}.")
    return LogDensity(cast(Callable, model), latents)


def assemble(
    model: Model,
    dataset: Dataset,
    family: Family | str | None,
    objective: Objective | str | None,
    options: FitOptions,
    device: torch.device | str = "cpu",
    *,
    training_mode: bool = False,
) -> Approximation:
    """The model is used as it is, so that its parameters are learned in place. The others are copied.

    All networks come back in evaluation mode. `training_mode` is for a caller that will take them out of it:
    the family is then used as it is too.
    """
    if not training_mode:
        _warn_of_idle_layers(model, family)
    with seeded(options.seed, "parameters"):
        target = Target(model, dataset.schema)
        require_simulable(target)
        target.compiles = options.compile is not False
        dtype = getattr(torch, options.dtype or target.structure.dtype)
        target.to(device, dtype).eval()
        for rows in filter(None, (dataset.train, dataset.test)):
            rows.dtype, rows.device = dtype, torch.device(device)
            check_rows(target, _for_trials(target, rows))
        with torch.no_grad():
            model.initialise(dataset.train)
        settle_batching(target, _for_trials(target, dataset.train))
        chosen_family = resolve(
            family or model._default_family() or target.structure.family(target.space), Family
        )
        chosen_family = chosen_family if training_mode else copy.deepcopy(chosen_family)
        chosen_objective = copy.deepcopy(
            resolve(objective or _default_objective(target, dataset.train), Objective)
        )
        parts = Approximation(target, chosen_family, chosen_objective, dtype).to(device)
        parts.family_is_open, parts.objective_is_open = family is None, objective is None
        return parts


def start(parts: Approximation, rows: Rows, options: FitOptions) -> None:
    """Put a fresh fit's parameters where training begins."""
    with torch.no_grad():
        parts.family.initialise(parts.target, _for_trials(parts.target, rows))
    if complaint := disagreement(parts.target, rows, parts.noise("simulator")):
        warn(complaint)
    earlier = None if options.start_from is None else read_start(parts, options.start_from)
    same, moved = earlier is not None and take_parameters(parts, rows, earlier), False
    if options.warm_start and not same:  # another posterior may lie elsewhere, and have other modes
        before = earlier and family_digest(parts)
        with parts.target.batcher.exploring():
            warm_start(parts, rows, parts.noise(options.seed, "warm start"))
            pilot_run(parts, rows, parts.noise(options.seed, "pilot"))
        moved = earlier is not None and before != family_digest(parts)
    if earlier is not None and (not moved or take_parameters(parts, rows, earlier)):
        take_family(parts, earlier, with_modes=same)
    elif earlier is None and options.warm_start:
        start_on_labelled(parts, rows, parts.noise(options.seed, "labelled rows"))
    parts.objective.initialise(parts.target, parts.family, rows, parts.noise(options.seed, "objective"))


def _for_trials(target: Target, rows: Rows) -> Rows:
    """Where each row is a posterior of its own, a sample shows as much as all rows."""
    return rows.stand_in() if target.structure.amortised else rows


def _warn_of_idle_layers(*parts: object) -> None:
    layers = [layer for part in parts if isinstance(part, torch.nn.Module) for layer in part.modules()]
    if idle := [layer for layer in layers if is_random(layer) or keeps_statistics(layer)]:
        warn(
            f"This fit keeps {layer_names(idle)} in evaluation mode, so nothing is dropped and no batch "
            "statistics are learned. ivi.VariationalModule trains such layers (on the command line, name an "
            "optimizer). If evaluation mode is what you want, call .eval() on the network first."
        )


def _is_large(target: Target) -> bool:
    """Whether minibatches repay SLDAIS's many updates. A row of few numbers counts for less than a whole one."""
    columns = sum(map(math.prod, target.schema.shapes.values()))
    width = max(columns, target.widest / COUNTED_ROWS)
    return target.schema.rows * min(1, (_NUMBERS_IN_ANY_ROW + width) / _WIDE_ROW) >= LARGE_ROWS


def _default_objective(target: Target, rows: Rows) -> str:
    if (
        target.structure.all_shared
        and _is_large(target)
        and target.separable
        and not target.space.discrete
        and not target.batcher.looped
        and not has_many_groups(rows, target.model.observed)
    ):
        logger.info(
            f"With {target.schema.rows:,} rows and no objective named, the fit uses SLDAIS, on minibatches."
        )
        return "SLDAIS"
    return "MSC" if target.row_space.discrete else target.structure.objective
