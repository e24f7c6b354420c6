"""A posterior as plain data and tensors, which opens without running any code that it names."""

import copy
import os
from dataclasses import asdict
from typing import Any, TypeVar

import torch

from inclusive_vi.component import ForeignCodeError, describe, rebuild
from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.devices import HOST
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import LogDensity, Model
from inclusive_vi.modelling.model_checks import settle_separability
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.structure import STRUCTURES
from inclusive_vi.modelling.supports import describe_support, rebuild_support
from inclusive_vi.modelling.target import Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.randomness import seeded
from inclusive_vi.storage import matching
from inclusive_vi.storage.absent_code import AbsentLayout, needs_code, placeholders_for
from inclusive_vi.storage.files import FORMAT_VERSION, KEY, write_file
from inclusive_vi.structures.by_structure import make_fit
from inclusive_vi.torch_internals.trees import tree_map_only

_Part = TypeVar("_Part")
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    write_file({KEY: to_record(fit)}, path)


def to_record(fit: Fit) -> dict[str, Any]:
    if (opened := getattr(fit, "_partly_opened", None)) is not None:
        return opened | {"results": fit.results}
    parts, target, dataset = fit.approximation, fit.target, matching.traced(fit.dataset)
    layout = dataset.layout
    return {
        "format_version": FORMAT_VERSION,
        **describe_parts(parts),
        "layout": None if layout is None else {"description": describe(layout), "state": layout.state_dict()},
        "structure": target.structure.name,
        "observed": target.model.observed,
        "table": dataset.table,
        "digests": dataset.digests,
        "schema": asdict(target.schema),
        "probe": matching.probe(parts, dataset.train) if target.structure.all_shared else {},
        "batching": target.batcher.settings() | {"differentiable": target.differentiable},
        "draws_from_family": parts.objective.draws_from_family,
        "state": dict(parts.state_dict()),
        "rivals": [list(mode) for mode in parts.other_modes],
        "training": asdict(fit.record),
        "seed": fit.seed,
        "correction": fit.correction,
        "results": fit.results,
    }


def describe_parts(parts: Approximation) -> dict[str, Any]:
    target = parts.target
    return {
        "model": None if isinstance(target.model, LogDensity) else describe(target.model),
        "family": describe(parts.family),
        "objective": describe(parts.objective),
        "latents": {
            name: {**vars(latent), "support": describe_support(latent.support)}
            for name, latent in target.latents.items()
        },
        "dtype": str(parts.dtype).removeprefix("torch."),
    }


def from_record(
    record: dict[str, Any],
    data: Any = None,
    *,
    model: Model | None = None,
    family: Family | None = None,
    objective: Objective | None = None,
    layout: Layout | None = None,
    device: torch.device = HOST,
    in_place: bool = False,
) -> Fit:
    """The parts are the user's own, copied unless `in_place`. One that is needed and not given has a stand-in."""
    given = {"model": model, "family": family, "objective": objective}
    given = given if in_place else {name: own_copy(part) for name, part in given.items()}
    parts, absent = _approximation(record, given, device)
    if record["layout"] is not None:
        layout = own_copy(layout) or _rebuilt(record["layout"]["description"])
        if layout is None:
            layout, absent = AbsentLayout(), [*absent, "layout"]
        layout.load_state_dict(record["layout"]["state"])
    dataset = matching.TracedDataset(known_digests=record["digests"])
    if data is not None:
        dataset = matching.as_in_training(data, record, layout, parts.target.model)
    dataset.layout, dataset.table = layout, record["table"]
    for rows in filter(None, (dataset.train, dataset.test)):
        rows.dtype, rows.device = parts.dtype, device
    settle_separability(parts.target, dataset.train)
    if difference := matching.code_difference(record, parts, dataset.train):
        raise InclusiveVIError(f"This is not the model that was fitted: {difference}.")
    training = TrainingRecord(**record["training"])
    fit = make_fit(parts, dataset, training, record["seed"], record["correction"])
    fit.results = tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), record["results"])
    if absent:  # so that saving it again loses nothing
        vars(fit)["_partly_opened"] = record
    return fit


def _approximation(
    record: dict[str, Any], given: dict[str, Any], device: torch.device
) -> tuple[Approximation, list[str]]:
    """With the names of the parts that have stand-ins."""
    for name, part in given.items():
        known = part is not None and record[name] is not None and not isinstance(part, LogDensity)
        if known and (difference := matching.part_difference(name, record[name], describe(part))):
            raise InclusiveVIError(f"This is not the {name} that was fitted: {difference}.")
    with seeded("loading"):
        parts = {name: _rebuilt(record[name]) if part is None else part for name, part in given.items()}
        absent = [name for name, part in parts.items() if part is None]
        latents, structure = (
            stored_latents(record) if "model" in absent else {},
            STRUCTURES[record["structure"]],
        )
        placeholders = placeholders_for(record, absent, latents, structure.all_shared, structure.amortised)
        parts, absent = parts | placeholders, list(placeholders)
        target = Target(parts["model"], Schema(**record["schema"]))
        batching = record["batching"]
        target.batcher.restore(batching)
        target.differentiable = batching["differentiable"]
        approximation = Approximation(target, parts["family"], parts["objective"], _DTYPES[record["dtype"]])
    skipped = tuple("target." if name == "model" else f"{name}." for name in absent)
    state = {name: value for name, value in record["state"].items() if not name.startswith(skipped)}
    own = {name: value for name, value in approximation.state_dict().items() if name.startswith(skipped)}
    restore(approximation.to(device), record | {"state": state | own})
    return approximation, absent


def restore(approximation: Approximation, record: dict[str, Any]) -> None:
    """Put what was learned into parts that are built as the stored ones were."""
    try:
        approximation.load_state_dict(record["state"])
    except RuntimeError as error:
        detail = " ".join(str(error).split()[5:])[:300]
        raise InclusiveVIError(f"The stored parameters do not fit this model and family: {detail}") from None
    device = approximation.device
    approximation.other_modes = [
        (centre.to(device), factor.to(device)) for centre, factor in record["rivals"]
    ]


def stored_latents(record: dict[str, Any]) -> dict[str, Latent]:
    try:
        return {
            name: Latent(**{**latent, "support": rebuild_support(latent["support"])})
            for name, latent in record["latents"].items()
        }
    except ForeignCodeError as error:
        raise ForeignCodeError(f"{error} {needs_code('model')}") from None


def own_copy(part: _Part) -> _Part:
    """A copy that later use of the user's object cannot change, if it can be copied."""
    if isinstance(part, LogDensity):  # it has no state, and its function may hold anything
        return part
    try:
        return copy.deepcopy(part)
    except (TypeError, RuntimeError, copy.Error):
        return part


def _rebuilt(description: Any) -> Any:
    try:
        return rebuild(description)
    except ForeignCodeError:
        return None
