"""Making a `LoaderFit`, afresh or from a checkpoint, and what a checkpoint holds of one."""

from dataclasses import replace
from typing import Any

from torch.utils.data import DataLoader

from inclusive_vi.component import ForeignCodeError, resolve
from inclusive_vi.data.torch_rows import is_stream, torch_rows
from inclusive_vi.devices import choose_device
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.training_mode import keeping_modes
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.storage.files import KEY, plain
from inclusive_vi.storage.records import from_record, stored_latents, to_record
from inclusive_vi.training.assembly import as_model, assemble, is_bare, start
from inclusive_vi.training.from_loaders.loader_fit import LoaderFit
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.request import Request

#: Where a checkpoint holds the chains.
MODULE_KEY = "inclusive_vi_module"
_PREFIX = "approximation."
_NEEDS_PARTS = (
    "The checkpoint's model, family or objective holds code of your own, which is never imported on a file's "
    "word. Pass each such part, built as for the fit: load_from_checkpoint(path, model=..., family=...)."
)


def build(request: Request, held_out: Any = None) -> LoaderFit:
    """`held_out` is a DataModule's validation loader, whose rows the verdict then covers too."""
    model, dataset, family, options = request.model, request.dataset, request.family, request.options
    if isinstance(held_out, DataLoader) and not is_stream(held_out) and not model.sequential:
        dataset.test = torch_rows(held_out)
    device = choose_device(None, model, family, dataset.train.tensors)
    with keeping_modes(model, family):
        parts = assemble(model, dataset, family, request.objective, options, device, training_mode=True)
        start(parts, dataset.train, options)
        built = LoaderFit(parts.train(), dataset, options)
    built.note_short_start()
    if is_stream(request.data) and (built.chains.row_names or not built.feed.amortised):
        raise InclusiveVIError(
            "An IterableDataset as train_set is for per-row latents and an objective that keeps no "
            "chains, such as RWS or ELBO. Chains need each row's index, and shared latents need all rows "
            "for their correction: give a map-style Dataset."
        )
    return built


def rebuild(request: Request, record: dict[str, Any], rows: Any) -> tuple[LoaderFit, Fit | None]:
    """With the corrected posterior, if the record holds one."""
    model, family, objective = request.model, request.family, request.objective
    given: dict[str, Any] = {
        "model": model and as_model(model, stored_latents(record) if is_bare(model) else None),
        "family": family and resolve(family, Family),
        "objective": objective and resolve(objective, Objective),
    }
    with keeping_modes(model, family):
        try:
            fit = from_record(record, rows, in_place=True, **given)
        except ForeignCodeError as error:
            raise ForeignCodeError(_NEEDS_PARTS) from error
        if hasattr(fit, "_partly_opened"):  # a stand-in cannot be trained
            raise ForeignCodeError(_NEEDS_PARTS)
        fit.approximation.train()
    options = replace(request.options, seed=record["seed"], correction=record["correction"])
    built = LoaderFit(fit.approximation, fit.dataset, options)
    if not record["results"]:
        return built, None
    finished = built.frozen()
    finished.record, finished.results = fit.record, record["results"]
    return built, finished


def store(built: LoaderFit, checkpoint: dict[str, Any], ranks: Ranks) -> None:
    """Every process must call it. The parameters are the checkpoint's, which a callback may have averaged."""
    built.settle_statistics()  # in place, and so in the checkpoint too
    state = {
        name.removeprefix(_PREFIX): value
        for name, value in checkpoint["state_dict"].items()
        if name.startswith(_PREFIX)
    }
    with keeping_modes(built.approximation):
        built.approximation.eval()  # the record holds the model's density at two points
        record = to_record(built.current())
    if any(not _same(state[name], record["state"][name]) for name in state):
        record |= {"state": state, "probe": {}}
    checkpoint[KEY], checkpoint[MODULE_KEY] = plain(record), built.chains.state_dict(ranks)


def _same(first: Any, second: Any) -> bool:
    return first.data_ptr() == second.data_ptr() if hasattr(first, "data_ptr") else first == second
