"""Making a `LoaderFit`, afresh or from a checkpoint, and what a checkpoint holds of one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch.utils.data import DataLoader

from inclusive_vi.component import ForeignCodeError, resolve
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.torch_rows import first_rows, is_stream, torch_rows
from inclusive_vi.devices import choose_device
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.modelling.latent import Latent
from inclusive_vi.modelling.model import Model
from inclusive_vi.modelling.training_mode import keeping_modes
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY, check_version, plain
from inclusive_vi.storage.records import describe_parts, from_record, restore, stored_latents, to_record
from inclusive_vi.training.assembly import ModelLike, as_model, assemble, is_bare, start
from inclusive_vi.training.from_loaders.loader_fit import LoaderFit
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks

#: Where a checkpoint holds the chains.
MODULE_KEY = "inclusive_vi_module"
_PREFIX = "approximation."
_STREAM_BATCH = 128
_NEEDS_PARTS = (
    "The checkpoint's model, family or objective holds code of your own, which is never imported on a file's "
    "word. Pass each such part, built as for the fit: load_from_checkpoint(path, model=..., family=...)."
)


@dataclass
class Request:
    """What the user named. If it is not complete, the rest comes from a checkpoint."""

    model: ModelLike | None
    data: Any
    latents: Mapping[str, Latent] | None
    family: Family | str | None
    objective: Objective | str | None
    options: FitOptions

    def __post_init__(self) -> None:
        if self.model is not None and not (
            is_bare(self.model) and self.latents is None and self.data is None
        ):
            self.model = as_model(self.model, self.latents)

    @property
    def is_complete(self) -> bool:
        model = self.model
        if not isinstance(model, Model):
            return False
        reads_rows = model.sequential or model.defines("log_likelihood") or model.defines("predictive")
        return self.data is not None or not reads_rows

    def build(self, held_out: Any = None) -> LoaderFit:
        """`held_out` is a DataModule's validation loader, whose rows the verdict then covers too."""
        assert isinstance(self.model, Model)
        dataset = matching.traced(self._rows(), self.model)
        if isinstance(held_out, DataLoader) and not is_stream(held_out) and not self.model.sequential:
            dataset.test = torch_rows(held_out)
        device = choose_device(None, self.model, self.family, dataset.train.tensors)
        with keeping_modes(self.model, self.family):
            parts = assemble(
                self.model, dataset, self.family, self.objective, self.options, device, training_mode=True
            )
            if is_stream(self.data) and (parts.objective.row_state or not parts.target.structure.amortised):
                raise InclusiveVIError(
                    "An IterableDataset as train_set is for per-row latents and an objective that keeps no "
                    "chains, such as RWS or ELBO. Chains need each row's index, and shared latents need all rows "
                    "for their correction: give a map-style Dataset."
                )
            start(parts, dataset.train, self.options)
            parts.train()
        return LoaderFit(parts, dataset, self.options)

    def rebuild(self, checkpoint: dict[str, Any]) -> tuple[LoaderFit, Fit | None]:
        """With the corrected posterior, if the checkpoint holds one."""
        record = _record(checkpoint)
        kinds = {"family": Family, "objective": Objective}
        given: dict[str, Any] = {
            name: resolve(part, kind)
            for name, kind in kinds.items()
            if (part := getattr(self, name)) is not None
        }
        if self.model is not None:
            given["model"] = as_model(self.model, stored_latents(record) if is_bare(self.model) else None)
        with keeping_modes(self.model, self.family):
            try:
                fit = from_record(record, self._rows(), in_place=True, **given)
            except ForeignCodeError as error:
                raise ForeignCodeError(_NEEDS_PARTS) from error
            if hasattr(fit, "_partly_opened"):  # a stand-in cannot be trained
                raise ForeignCodeError(_NEEDS_PARTS)
            fit.approximation.train()
        options = replace(self.options, seed=record["seed"], correction=record["correction"])
        built = LoaderFit(fit.approximation, fit.dataset, options)
        if not record["results"]:
            return built, None
        built.ledger.record = fit.record
        finished = built.frozen()
        finished.results = record["results"]
        return built, finished

    def restore(self, built: LoaderFit, checkpoint: dict[str, Any]) -> None:
        record, now = _record(checkpoint), describe_parts(built.parts)
        differences = [
            matching.part_difference(name, record[name], now[name])
            for name in ("model", "latents", "family", "objective")
        ]
        if built.dataset.train.count:
            differences.append(matching.data_difference(record, matching.traced(built.dataset)))
        if difference := next(filter(None, differences), None):
            raise InclusiveVIError(
                f"The checkpoint is of another fit: {difference}. Build the module as it was built then. To "
                "begin a new fit from its parameters, pass it as start_from."
            )
        restore(built.parts, record)
        built.chains.load_state_dict(checkpoint[MODULE_KEY])

    def stream_loader(self) -> DataLoader | None:
        if not is_stream(self.data):
            return None
        return (
            self.data
            if isinstance(self.data, DataLoader)
            else DataLoader(self.data, batch_size=_STREAM_BATCH)
        )

    def _rows(self) -> Any:
        if not is_stream(self.data):
            return self.data
        rows = first_rows(self.data)
        rows.repeatable = False
        return Dataset(
            rows, notes=[f"The checks and the evidence are of the stream's first {rows.count:,} rows."]
        )


def store(built: LoaderFit, checkpoint: dict[str, Any], ranks: Ranks) -> None:
    """Every process must call it. The parameters are the checkpoint's, which a callback may have averaged."""
    state = {
        name.removeprefix(_PREFIX): value
        for name, value in checkpoint["state_dict"].items()
        if name.startswith(_PREFIX)
    }
    with keeping_modes(built.parts):
        built.parts.eval()  # the record holds the model's density at two points
        record = to_record(built.snapshot())
    if any(not _same(state[name], record["state"][name]) for name in state):
        record |= {"state": state, "probe": {}}
    checkpoint[KEY], checkpoint[MODULE_KEY] = plain(record), built.chains.state_dict(ranks)


def _same(first: Any, second: Any) -> bool:
    return first.data_ptr() == second.data_ptr() if hasattr(first, "data_ptr") else first == second


def _record(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if MODULE_KEY not in checkpoint:
        raise InclusiveVIError(
            "This checkpoint was not written by a VariationalModule, or by one whose on_save_checkpoint does not "
            "call super(). To go on from another fit, pass its file as start_from."
        )
    check_version(checkpoint[KEY]["format_version"], "The checkpoint")
    return checkpoint[KEY]
