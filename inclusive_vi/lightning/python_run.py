"""`ivi.fit` under Lightning, for a fit that has a folder or a trainer."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from inclusive_vi.errors import InclusiveVIError, require_choice, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.callbacks import Stopped
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.settings import as_config
from inclusive_vi.lightning.stock_run import FURTHER, StockRun, needs_stock_trainer
from inclusive_vi.lightning.trainer import TrainerSettings
from inclusive_vi.training.launch import current_launch
from inclusive_vi.training.ranks import keeping_contact
from inclusive_vi.training.request import Request

_WRITERS = ("logger", "enable_checkpointing")


def fit_under_lightning(
    request: Request, device: torch.device, folder: str | os.PathLike[str] | None, trainer: Mapping[str, Any]
) -> Posterior:
    """Every process of the run returns the posterior, once its files are written."""
    stock = {f"trainer.{name}": value for name, value in trainer.items() if needs_stock_trainer(name, value)}
    own = {name: value for name, value in trainer.items() if f"trainer.{name}" not in stock}
    settings, config = _settings(own, folder, request.options.max_steps, device), None
    if settings.default_root_dir is not None:
        config = as_config(request)
        config["trainer"] |= {
            name: value for name, value in trainer.items() if isinstance(value, int | float | str)
        }
    unknown = None if device.type in ("cpu", "cuda") else device
    run = (StockRun if stock else Run)(request, settings, config, stock=stock, device=unknown)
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
    given: dict[str, Any], folder: str | os.PathLike[str] | None, max_steps: int | None, device: torch.device
) -> TrainerSettings:
    for name in given:
        require_choice("trainer setting", name, [*TrainerSettings.__dataclass_fields__, *FURTHER])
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
