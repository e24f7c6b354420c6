"""Lightning's Trainer, with the settings that mean something here, counted in parameter updates."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from inclusive_vi.devices import choose_device
from inclusive_vi.errors import InclusiveVIError, require_at_least
from inclusive_vi.lightning.callbacks import LastCheckpoint, MonitorCheck, SafeCheckpointIO, UpdateBar
from inclusive_vi.lightning.cluster import cluster_plugins, keep_to_loopback, process_layout
from inclusive_vi.lightning.internals import checkpoint_interval
from inclusive_vi.lightning.loopback import LoopbackDDP
from inclusive_vi.lightning.periodic_task import PeriodicTask
from inclusive_vi.lightning.tensorboard import RunLogger
from inclusive_vi.storage.files import LAST_CHECKPOINT
from inclusive_vi.training.engine import Engine


@dataclass
class TrainerSettings:
    """How the run is carried out. Steps are parameter updates.

    Args:
        default_root_dir: The run's folder. By default runs/ and the config's name.
        max_steps: The most updates. Training ends sooner if q settles, unless model.stop is false.
        max_epochs: The most passes over the rows. Without minibatches, every update is one.
        max_time: The longest time for the warm start and training, as DD:HH:MM:SS.
        accelerator: cpu, gpu, or auto for a CUDA GPU if there is one.
        devices: How many processes on each node, or a list of GPUs. By default one, or the launcher's.
        num_nodes: How many machines. By default one, or as torchrun or srun says.
        strategy: Several processes use DDP, whichever is given.
        log_every_n_steps: Updates between logged means. By default it grows with the run.
        val_check_interval: Updates between looks at the evidence and held-out rows. By default as often as
            costs about 3 in 100 of the time.
        checkpoint_every_n_steps: Updates between checkpoints. By default ten seconds' worth or more.
        enable_checkpointing: Whether to write checkpoints/last.ckpt.
        enable_progress_bar: Whether to show one.
        logger: true for TensorBoard, false for none, or other Lightning loggers.
        callbacks: Further Lightning callbacks.
    """

    default_root_dir: str | None = None
    max_steps: int | None = None
    max_epochs: int | None = None
    max_time: str | None = None
    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"] = "cpu"
    devices: int | list[int] | Literal["auto"] | None = None
    num_nodes: int | None = None
    strategy: Literal["auto", "ddp"] = "auto"
    log_every_n_steps: int | None = None
    val_check_interval: int | None = None
    checkpoint_every_n_steps: int | None = None
    enable_checkpointing: bool = True
    enable_progress_bar: bool = True
    logger: bool | Logger | list[Logger] = True
    callbacks: list[Callback] | Callback | None = None

    def __post_init__(self) -> None:
        for name in ("max_steps", "max_epochs"):
            if getattr(self, name) == -1:  # Lightning's word for no limit
                setattr(self, name, None)
            require_at_least(0, **{f"trainer.{name}": getattr(self, name)})
        for name in ("num_nodes", "log_every_n_steps", "val_check_interval", "checkpoint_every_n_steps"):
            require_at_least(1, **{f"trainer.{name}": getattr(self, name)})
        if self.devices == 0:
            raise InclusiveVIError("trainer.devices must be at least 1.")

    @property
    def seconds(self) -> float:
        """`max_time`."""
        with _refusing_bad_settings():
            return math.inf if self.max_time is None else Timer(self.max_time).time_remaining() or 0.0

    @property
    def several(self) -> bool:
        """Whether the run may have more processes than one."""
        devices, nodes = process_layout(self.devices, self.num_nodes)
        return nodes > 1 or (len(devices) if isinstance(devices, list) else devices) != 1


class RunTrainer(Trainer):
    """With what every run has: its processes, logger, checkpoints and progress bar. `further` is for Lightning."""

    def __init__(
        self,
        settings: TrainerSettings,
        folder: Path,
        resumed_at: int | None = None,
        started: Callable[[], None] = lambda: None,
        **further: Any,
    ) -> None:
        self.settings, callbacks = settings, _listed(settings.callbacks)
        self.is_watched = bool(settings.logger or callbacks)
        self.monitors = any(getattr(callback, "monitor", None) for callback in callbacks)
        if self.monitors:
            callbacks.insert(0, MonitorCheck())
        if settings.enable_progress_bar and not any(isinstance(item, ProgressBar) for item in callbacks):
            callbacks.append(UpdateBar())
        path = folder / LAST_CHECKPOINT if settings.enable_checkpointing else None
        arguments: dict[str, Any] = _processes(settings) | {
            "default_root_dir": folder,
            "logger": RunLogger(folder, resumed_at) if settings.logger is True else settings.logger,
            "callbacks": [*callbacks, LastCheckpoint(path, settings.checkpoint_every_n_steps, started)],
            "plugins": [SafeCheckpointIO(), *cluster_plugins(), *_listed(further.pop("plugins", None))],
            "max_time": settings.max_time,
            "enable_progress_bar": settings.enable_progress_bar,
            "enable_model_summary": False,
            "enable_autolog_hparams": False,
            "num_sanity_val_steps": 0,
        }
        with _refusing_bad_settings():
            super().__init__(**arguments | further)


class EngineTrainer(RunTrainer):
    """For an `InferenceModule`. Lightning would count its iterations, each of which is many updates."""

    engine: Engine | None = None
    validation_due = True

    def __init__(self, *arguments: Any) -> None:
        # Drawing from DAIS takes gradients, which inference mode would forbid.
        own: dict[str, Any] = {"max_epochs": -1, "val_check_interval": 1, "check_val_every_n_epoch": None}
        super().__init__(*arguments, use_distributed_sampler=False, inference_mode=False, **own)

    @property
    def global_step(self) -> int:
        return self.engine.updates if self.engine else 0

    @property
    def max_steps(self) -> int:
        return self.engine.max_steps if self.engine else -1

    @property
    def enable_validation(self) -> bool:
        return self.is_watched and bool(self.validation_due or self.should_stop)

    def next_stop(self, updates: int) -> float:
        """The next update at which a checkpoint is due. Its callback acts only if an iteration ends there."""
        users = map(checkpoint_interval, _listed(self.settings.callbacks))
        return min(
            PeriodicTask(every).next_stop(updates)
            for every in (self.settings.checkpoint_every_n_steps, *users)
        )


@contextmanager
def _refusing_bad_settings() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InclusiveVIError(f"The trainer's settings cannot be used: {error}") from None


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def _processes(settings: TrainerSettings) -> dict[str, Any]:
    devices, nodes = process_layout(settings.devices, settings.num_nodes)
    if settings.several and nodes == 1:
        keep_to_loopback()
    if not settings.several:
        # Lightning read it from variables that may be about other processes.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    return {
        "accelerator": choose_device(settings.accelerator).type,
        "devices": devices,
        "num_nodes": nodes,
        "strategy": LoopbackDDP() if settings.several else "auto",
    }
