"""A fit under Lightning, from its folder to its last file."""

import errno
import hashlib
import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import Trainer

from inclusive_vi import progress
from inclusive_vi.errors import InclusiveVIError, ignoring_warnings, logger
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning import run_folder, tensorboard
from inclusive_vi.lightning.callbacks import Stopped
from inclusive_vi.lightning.cluster import requeue
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.settings import dump
from inclusive_vi.lightning.trainer import EngineTrainer, TrainerSettings
from inclusive_vi.storage.files import (
    KEY,
    LAST_CHECKPOINT,
    read_file,
    replacing,
    stored_file,
    write_checkpoint,
)
from inclusive_vi.storage.records import to_record
from inclusive_vi.training.launch import is_first_process, slurm_job
from inclusive_vi.training.ranks import keeping_contact
from inclusive_vi.training.request import Request
from inclusive_vi.training.resuming import ENGINE_KEY

_FINAL_FIGURES = ("log_evidence", "elbo", "cubo", "pareto_k", "acceptance")


@dataclass
class Run:
    """One run. `config` is what config.yaml will hold, but for the folder, which may yet change.

    Without a config it has no folder, and writes no file.
    """

    request: Request
    settings: TrainerSettings
    config: dict | None
    checkpoint: str | None = None
    #: The settings that need a `StockRun`, by dotted name.
    stock: dict[str, Any] = field(default_factory=dict)
    #: For a device that Lightning does not know.
    device: torch.device | None = None
    requeued: bool = field(default=False, init=False)
    #: Where its checkpoints hold what resuming needs.
    state_key: ClassVar[str] = ENGINE_KEY

    def fit(self, everywhere: bool = False) -> Posterior | None:
        """The posterior, on the first process or `everywhere`. `self.folder` then holds the run's files."""
        self._began, resumed_at = time.monotonic(), self._read_position()
        # Before any other process starts, so that bad data is reported once.
        self._dataset = self.request.dataset
        # A process that fits alone needs a folder of its own, whatever rank its environment gives it.
        self._writes = self.config is not None and (not self.settings.several or is_first_process())
        self._wanted = Path(self.settings.default_root_dir or "runs/run").expanduser()
        existed, on_interrupt = self._wanted.exists(), signal.getsignal(signal.SIGINT)
        self.folder = Path() if self.config is None else self._choose_folder()
        try:
            if self.requeued:
                resumed_at = self._read_position()
            seconds = min(self.settings.seconds, self.request.options.training_seconds)
            with quiet_lightning(), keeping_contact(), progress.limited(seconds):
                self._train(resumed_at)
            seconds = self.request.options.correction_seconds(self._began)
            shown = None if self.settings.enable_progress_bar else False
            with progress.watching(shown), progress.limited(seconds):
                if self.trainer.is_global_zero:
                    return self._conclude()
                return self._finish() if everywhere else None
        except Stopped as stop:
            if stop.requeue and self._writes and self.settings.enable_checkpointing:
                requeue()
            raise
        except OSError as error:  # TensorBoard's writer does not say where it failed
            if error.errno != errno.ENOSPC or error.filename:
                raise
            raise InclusiveVIError(
                f"Cannot write in {self.folder}: {error.strerror}. Free some space, or choose another disk."
            ) from None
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
            if self._writes:
                run_folder.release(self.folder, existed and self.folder == self._wanted)

    def _train(self, resumed_at: int | None) -> None:
        settings, request = self.settings, self.request
        request.options = replace(
            request.options, max_steps=settings.max_steps, max_epochs=settings.max_epochs
        )
        self.module: Any = InferenceModule(request, self.device)
        self.trainer: Trainer = EngineTrainer(settings, self.folder, resumed_at, self._started)
        self.trainer.fit(self.module, ckpt_path=self.checkpoint)

    def _finish(self) -> Posterior:
        return self.module.engine.finish()

    def _read_position(self) -> int | None:
        if self.checkpoint is None:
            return None
        self.checkpoint = str(stored_file(self.checkpoint))
        contents = read_file(self.checkpoint)
        if self.state_key not in contents and "global_step" in contents:
            raise InclusiveVIError(
                f"{self.checkpoint} was written {'without' if ENGINE_KEY in contents else 'under'} a stock "
                "Trainer, unlike this run. Resume it with its own config.yaml, or begin a new run from its "
                "parameters with --model.start_from."
            )
        if self.state_key not in contents:
            raise InclusiveVIError(
                f"{self.checkpoint} is a saved posterior, without the chains and the optimiser's state that "
                f"resuming needs. Use a run's {LAST_CHECKPOINT}."
            )
        self.request.read_as_in(contents[KEY])
        return contents["global_step"]

    def _choose_folder(self) -> Path:
        folder = self._checkpoints_folder()
        for place in filter(None, (self._wanted, folder)):
            if earlier := run_folder.before_requeue(place, self._identity):
                self.requeued = True
                if (earlier / LAST_CHECKPOINT).exists():
                    self.checkpoint = str(earlier)
                logger.info(f"This job was requeued, so its run goes on in {earlier}.")
                return earlier
        if folder is None and self._writes:
            folder = run_folder.claim(self._wanted)
            run_folder.note_job(folder, self._identity)
        return folder or self._wanted

    def _checkpoints_folder(self) -> Path | None:
        """That of the run that is resumed, unless a free one was named."""
        if self.checkpoint is None or (
            self.settings.default_root_dir and not run_folder.holds_a_run(self._wanted)
        ):
            return None
        parent = Path(os.path.abspath(self.checkpoint)).parent
        if parent.name != LAST_CHECKPOINT.parent.name:
            return None
        return parent.parent if os.path.isabs(self.checkpoint) else Path(os.path.relpath(parent.parent))

    @property
    def _identity(self) -> str:
        """Tells apart the fits of one SLURM job. The data's path may be another on another node."""
        if self.config is None or slurm_job() is None:
            return ""
        parts = [self.config.get("seed_everything"), self.config.get("model"), self._dataset.digests]
        return hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()

    def _started(self) -> None:
        if isinstance(self.trainer.logger, tensorboard.RunLogger):
            self.trainer.logger.open()
        if self.config is not None and self.trainer.is_global_zero:
            if self.folder != self._wanted and self.checkpoint is None and not self.requeued:
                logger.info(f"{self._wanted} holds another run, so this one goes to {self.folder}.")
            self.config.setdefault("trainer", {})["default_root_dir"] = str(self.folder)
            with replacing(self.folder / "config.yaml") as file:
                file.write_text(dump(self.config), encoding="utf-8")
            run_folder.note_job(self.folder, self._identity)
            if self.checkpoint is not None:
                run_folder.clear_outdated(self.folder)

    def _conclude(self) -> Posterior:
        """The other processes may have left by now, so the posterior is put into their last checkpoint."""
        logger.info("Correcting and checking the posterior.")
        posterior = self._finish()
        if self.settings.enable_checkpointing:
            final = {KEY: to_record(posterior.fitted), "state_dict": self.module.state_dict()}
            write_checkpoint(read_file(self.folder) | final, self.folder / LAST_CHECKPOINT)
        loggers, updates = self.trainer.loggers, posterior.fitted.record.updates
        figures = {
            name: value
            for name, value in posterior.metrics().items()
            if name in _FINAL_FIGURES or name.startswith("test_")
        }
        tensorboard.add_scalars(loggers, tensorboard.tagged(figures, "final/"), updates)
        tensorboard.add_text(loggers, "verdict", str(posterior.diagnostics()), updates)
        with run_folder.optional("the encoder's review"):
            tensorboard.add_review(loggers, posterior.fitted)
        if self.config is not None:
            run_folder.write_results(posterior, self.folder)
            with run_folder.optional("the model's pictures"):
                images = run_folder.write_pictures(
                    posterior.pictures(), self.folder, self.checkpoint is not None
                )
                tensorboard.add_images(loggers, images, updates)
        return posterior


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its notes and warnings are about loaders, optimisers and hardware that a fit does not use."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [each.level for each in loggers]
    try:
        for each in loggers:
            each.setLevel(logging.WARNING)
        with ignoring_warnings(module=r"lightning\."):
            yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
