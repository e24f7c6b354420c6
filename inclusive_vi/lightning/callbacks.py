"""Checkpoints, stopping on a signal, monitored scalars, and the progress bar."""

import math
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.lightning.periodic_task import PeriodicTask
from inclusive_vi.storage.files import read_file, write_checkpoint
from inclusive_vi.training.launch import slurm_job
from inclusive_vi.training.ranks import Ranks

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
#: SLURM's warning that time is nearly up, by Lightning's convention. Windows has no such signal.
_REQUEUE = getattr(signal, "SIGUSR1", None)
_SECONDS_BETWEEN_CHECKPOINTS = 10.0


def ranks_of(trainer: Any) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size)


class Stopped(BaseException):
    """A signal ended the run between two updates."""

    def __init__(self, number: int, updates: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name} at update {updates:,}.")
        self.status, self.requeue = 128 + number, number == _REQUEUE


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes atomically, and never unpickles an object."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_file(path)


class LastCheckpoint(Checkpoint):
    """Keeps one checkpoint up to date: at the start, at intervals, on SIGTERM or Ctrl-C, and at the end.

    Args:
        path: The file, or None to stop on a signal without saving.
        every: The interval in updates. By default it goes by the clock.
        started: Called once the fit has passed its checks.
    """

    def __init__(self, path: Path | None, every: int | None, started: Callable[[], None]) -> None:
        self.path, self.started = path, started
        self.chore = PeriodicTask(every, seconds=_SECONDS_BETWEEN_CHECKPOINTS)
        self._saved_at: int | None = None
        self._signal = 0

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        # These replace Lightning's, which talk to other processes from inside the handler and so in the
        # middle of an update. Lightning puts the original handlers back when the fit ends.
        if threading.current_thread() is threading.main_thread():
            for number in (*_SIGNALS, _REQUEUE) if _REQUEUE and slurm_job() else _SIGNALS:
                signal.signal(number, self._request_stop)
        self._save(trainer)

    def _request_stop(self, number: int, frame: Any) -> None:
        if self._signal == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._signal = number

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        self._agree(trainer, self.chore.due(trainer.global_step))

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._save(trainer)
        self._agree(trainer, due=False)  # a signal may have come while it was written

    def _agree(self, trainer: Any, due: bool) -> None:
        wishes = [float(self._signal), float(due)]
        number, due_somewhere = ranks_of(trainer).largest(wishes, trainer.lightning_module.device)
        if due_somewhere or number:
            self._save(trainer)
        if number:
            raise Stopped(int(number), trainer.global_step)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        """For a run with no update left to make, which gets none of the calls above."""
        self._save(trainer)

    def _save(self, trainer: Any) -> None:
        if self._saved_at is None:
            self.started()
        if self.path is not None and self._saved_at != trainer.global_step:
            with self.chore.doing(trainer.global_step):
                trainer.save_checkpoint(self.path, weights_only=False)  # False: with the callbacks' state
        self._saved_at = trainer.global_step


class MonitorCheck(Callback):
    """Refuses a monitored scalar that does not exist. It must come before the callbacks that monitor."""

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not sum(trainer.num_val_batches):
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        for callback in () if trainer.sanity_checking else trainer.callbacks:
            name = getattr(callback, "monitor", None)
            if (
                isinstance(name, str)
                and name not in trainer.callback_metrics
                and getattr(callback, "strict", True)
            ):
                raise InclusiveVIError(
                    f"{type(callback).__name__} monitors '{name}', but this run's scalars are: "
                    f"{', '.join(sorted(trainer.callback_metrics))}."
                )


class UpdateBar(ProgressBar):
    """Counts updates. Its total is the most that the run may make."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        total = trainer.estimated_stepping_batches
        known = 0 <= total < math.inf  # a stream's epochs have no length
        extent = " of at most {total:,} |{bar}|" if known else ","
        self._bar = tqdm(
            desc="Training",
            initial=trainer.global_step,
            total=total if known else None,
            unit=" updates",
            bar_format="{desc}: {n:,}" + extent + " {elapsed}, {rate_fmt}{postfix}",
            disable=not self._enabled,
            dynamic_ncols=True,
            miniters=1,
            mininterval=0.2 if sys.stderr.isatty() else 30.0,  # a log file keeps every redrawing
        )

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        shown = ", ".join(f"{name} {value:.2f}" for name, value in trainer.progress_bar_metrics.items())
        self._bar.set_postfix_str(shown, refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._bar.close()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()
