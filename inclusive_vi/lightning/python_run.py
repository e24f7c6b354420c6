"""`ivi.fit` under Lightning, for a fit that has a folder or a trainer."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, require_choice, warn
from inclusive_vi.families.family import Family
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.callbacks import Stopped
from inclusive_vi.lightning.datamodule import TableData
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.settings import as_config
from inclusive_vi.lightning.stock_run import StockRun
from inclusive_vi.lightning.stock_settings import FURTHER, StockSettings, needs_stock_trainer
from inclusive_vi.lightning.trainer import TrainerSettings
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.training.launch import current_launch
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import keeping_contact

_WRITERS = ("logger", "enable_checkpointing")


def fit_under_lightning(
    model: Model,
    dataset: Dataset,
    family: Family | str | None,
    objective: Objective | str | None,
    options: FitOptions,
    device: torch.device,
    folder: str | os.PathLike[str] | None,
    trainer: Mapping[str, Any],
) -> Posterior:
    """Every process of the run returns the posterior, once its files are written."""
    stock = {name: value for name, value in trainer.items() if needs_stock_trainer(name, value)}
    settings = _settings(
        {name: trainer[name] for name in trainer.keys() - stock}, folder, options.max_steps, device
    )
    config = None
    if settings.default_root_dir is not None:
        config = as_config(model, family, objective, options, dataset)
        config["trainer"] |= {
            name: value for name, value in trainer.items() if isinstance(value, int | float | str)
        }
    own_device = None if device.type in ("cpu", "cuda") else device  # Lightning knows no other
    module = InferenceModule(model, family, objective, options, own_device)
    run = Run(module, TableData(dataset), settings, config)
    if stock:
        further = StockSettings(stock, names=[f"trainer's {name}" for name in stock])
        run = StockRun(module, run.data, settings, config, stock=further)
    try:
        posterior = run.fit(everywhere=True)
    except Stopped as stop:
        if stop.status == 130:
            raise KeyboardInterrupt(str(stop)) from None
        raise SystemExit(stop.status) from None
    with keeping_contact():
        written, requeued = run.trainer.strategy.broadcast((run.folder, run.requeued))
    if settings.default_root_dir and written != Path(settings.default_root_dir).expanduser() and not requeued:
        warn(f"{settings.default_root_dir} holds another run, so this one went to {written}.")
    assert posterior is not None  # as `everywhere` promises
    return posterior


def _settings(
    trainer: Mapping[str, Any],
    folder: str | os.PathLike[str] | None,
    max_steps: int | None,
    device: torch.device,
) -> TrainerSettings:
    given = dict(trainer)
    for name in given:
        require_choice(
            "trainer setting",
            name,
            [*(field.name for field in dataclasses.fields(TrainerSettings)), *FURTHER],
        )
    if given.get("default_root_dir") is not None:
        given["default_root_dir"] = os.fspath(given["default_root_dir"])
    root = None if folder is None else os.fspath(folder) or os.curdir
    for name, argument, value in (
        ("default_root_dir", "folder", root),
        ("max_steps", "max_steps", max_steps),
    ):
        if value is not None and given.setdefault(name, value) != value:
            raise InclusiveVIError(
                f"{argument} is {value!r}, but trainer's {name} is {given[name]!r}. Give one."
            )
    if given.get("default_root_dir") is None:
        for name in _WRITERS:
            if given.setdefault(name, False) is True:
                raise InclusiveVIError(f"trainer's {name} writes files. Say where, with folder=.")
    for name, kind in (("callbacks", Callback), ("logger", Logger)):
        if given.get(name) is None or (kind is Logger and isinstance(given[name], bool)):
            continue
        given[name] = list(given[name]) if isinstance(given[name], list | tuple) else [given[name]]
        if wrong := [item for item in given[name] if not isinstance(item, kind)]:
            raise InclusiveVIError(
                f"trainer's {name} takes instances of Lightning's {kind.__name__}, not {wrong[0]!r}."
            )
    if device.type == "cuda":
        given["accelerator"] = "cuda"
        if current_launch() is None:  # otherwise each process takes the GPU of its local rank
            given.setdefault("devices", [device.index])
    else:
        given["accelerator"] = "cpu"
    given.setdefault("enable_progress_bar", False)
    return TrainerSettings(**given)
