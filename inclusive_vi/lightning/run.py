"""A fit under Lightning, from its folder to its last file."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.families.family import Family
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning import run_folder, tensorboard
from inclusive_vi.lightning.callbacks import Stopped
from inclusive_vi.lightning.datamodule import TableData
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.settings import as_config, dump
from inclusive_vi.lightning.trainer import RunTrainer, TrainerSettings
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.storage.files import KEY, LAST_CHECKPOINT, read_file, replacing, stored_file, write_file
from inclusive_vi.storage.records import to_record
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import is_first_process, keeping_contact
from inclusive_vi.training.resuming import ENGINE_KEY

_FINAL_FIGURES = ("log_evidence", "elbo", "cubo", "pareto_k", "acceptance")


@dataclass
class Run:
    """One run. `config` is what config.yaml will hold, but for the folder, which may yet change."""

    module: InferenceModule
    data: TableData
    settings: TrainerSettings
    config: dict
    checkpoint: str | None = None

    def fit(self) -> Posterior | None:
        """The posterior, on the first process. `self.folder` then holds the run's files."""
        resumed_at = self._read_position()
        self.data.setup("fit")  # before any other process starts, so that bad data is reported once
        self._wanted = Path(self.settings.default_root_dir or "runs/run").expanduser()
        existed, on_interrupt = self._wanted.exists(), signal.getsignal(signal.SIGINT)
        self.folder = self._choose_folder()
        try:
            with quiet_lightning(), keeping_contact():
                self.trainer = RunTrainer(self.settings, self.folder, resumed_at, self._started)
                self.trainer.fit(self.module, datamodule=self.data, ckpt_path=self.checkpoint)
            return self._conclude() if self.trainer.is_global_zero else None
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Lightning turns Ctrl-C into an exit, and then ignores it.
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        finally:
            for each in self.trainer.loggers if hasattr(self, "trainer") else ():
                with suppress(OSError):
                    each.close() if isinstance(each, tensorboard.RunLogger) else each.finalize("success")
            if is_first_process():
                run_folder.release(self.folder, existed and self.folder == self._wanted)

    def _read_position(self) -> int | None:
        if self.checkpoint is None:
            return None
        self.checkpoint = str(stored_file(self.checkpoint))
        contents = read_file(self.checkpoint)
        if ENGINE_KEY not in contents:
            raise InclusiveVIError(
                f"{self.checkpoint} is a saved posterior, without the chains and the optimiser's state that "
                f"resuming needs. Use a run's {LAST_CHECKPOINT}."
            )
        return contents[KEY]["training"]["updates"]

    def _choose_folder(self) -> Path:
        given, wanted = self.settings.default_root_dir, self._wanted
        if self.checkpoint is not None and (given is None or run_folder.holds_a_run(wanted)):
            parent = Path(os.path.abspath(self.checkpoint)).parent
            if parent.name == LAST_CHECKPOINT.parent.name:
                return (
                    parent.parent if os.path.isabs(self.checkpoint) else Path(os.path.relpath(parent.parent))
                )
        return run_folder.claim(wanted) if is_first_process() else wanted

    def _started(self) -> None:
        if isinstance(self.trainer.logger, tensorboard.RunLogger):
            self.trainer.logger.open()
        if self.trainer.is_global_zero:
            if self.folder != self._wanted and self.checkpoint is None:
                logger.info(f"{self._wanted} holds another run, so this one goes to {self.folder}.")
            self.config.setdefault("trainer", {})["default_root_dir"] = str(self.folder)
            with replacing(self.folder / "config.yaml") as file:
                file.write_text(dump(self.config), encoding="utf-8")
            if self.checkpoint is not None:
                run_folder.clear_outdated(self.folder)

    def _conclude(self) -> Posterior:
        """The other processes have left by now, so the posterior is put into their last checkpoint."""
        if not self.module.engine.finished:
            warn("Training was ended by max_time or a callback before q settled. Resume it for a better q.")
        logger.info("Correcting and checking the posterior.")
        posterior = self.module.engine.finish()
        if self.settings.enable_checkpointing:
            path = self.folder / LAST_CHECKPOINT
            write_file(read_file(path) | {KEY: to_record(posterior.fitted)}, path)
        run_folder.write_results(posterior, self.folder)
        loggers, updates = self.trainer.loggers, posterior.fitted.record.updates
        figures = {
            name: value
            for name, value in posterior.metrics().items()
            if name in _FINAL_FIGURES or name.startswith("test_")
        }
        tensorboard.add_scalars(loggers, tensorboard.tagged(figures, "final/"), updates)
        tensorboard.add_text(loggers, "verdict", str(posterior.diagnostics()), updates)
        with run_folder.optional("the model's pictures"):
            images = run_folder.write_pictures(posterior.pictures(), self.folder, self.checkpoint is not None)
            tensorboard.add_images(loggers, images, updates)
        return posterior


def fit_in_folder(
    model: Model,
    dataset: Dataset,
    family: Family | str | None,
    objective: Objective | str | None,
    options: FitOptions,
    path: str | os.PathLike[str],
) -> Posterior:
    """For `ivi.fit(..., folder=path)`."""
    settings = TrainerSettings(os.fspath(path), options.max_steps, enable_progress_bar=False)
    config = as_config(model, family, objective, options, dataset)
    run = Run(InferenceModule(model, family, objective, options), TableData(dataset), settings, config)
    try:
        posterior = run.fit()
    except Stopped as stop:
        if stop.status == 130:
            raise KeyboardInterrupt(str(stop)) from None
        raise SystemExit(stop.status) from None
    if run.folder != Path(path).expanduser():
        warn(f"{path} holds another run, so this one went to {run.folder}.")
    assert posterior is not None
    return posterior


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its notes and warnings are about loaders, optimisers and hardware that a fit does not use."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [each.level for each in loggers]
    try:
        for each in loggers:
            each.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
