"""The engine as a LightningModule: each iteration makes many updates, and all that a user sees counts updates."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.lightning import tensorboard
from inclusive_vi.lightning.callbacks import ranks_of
from inclusive_vi.lightning.periodic_task import PeriodicTask
from inclusive_vi.lightning.run_folder import as_png, optional
from inclusive_vi.posterior.held_out_metrics import held_out_metrics
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY
from inclusive_vi.storage.records import describe_parts, to_record
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.monitoring import elbo_parts
from inclusive_vi.training.request import Request
from inclusive_vi.training.resuming import ENGINE_KEY, resume

_SECONDS_PER_ITERATION = 0.5  # how long the progress bar and a request to stop may wait


class InferenceModule(LightningModule):
    """Drives an `Engine` under an `EngineTrainer`, on `device` or else on the Trainer's.

    The engine is no submodule: DDP would overwrite each process's chains with the first's, and the engine
    averages gradients itself, between the two halves of its compiled update. It takes its own rows too: a loader
    could not resume in mid-epoch, and would pad the processes' shards with duplicates.
    """

    engine: Engine
    trainer: Any

    def __init__(self, request: Request, device: torch.device | None = None) -> None:
        super().__init__()
        self.automatic_optimization, self.request, self._engine_device = False, request, device
        self.placeholder = torch.nn.Parameter(torch.zeros(1))  # DDP refuses a module without a parameter
        self._stride = 1

    def configure_optimizers(self) -> None:
        """The optimiser is part of the engine's update."""

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def val_dataloader(self) -> range:
        return range(1)

    def setup(self, stage: str) -> None:
        request, dataset, ranks = self.request, self.request.dataset, ranks_of(self.trainer)
        if any(digests != dataset.digests for digests in ranks.gather(dataset.digests)):
            raise InclusiveVIError("The processes read different data. Give every node the same file.")
        device = self._engine_device or self.trainer.strategy.root_device
        parts = assemble(request.model, dataset, request.family, request.objective, request.options, device)
        if ranks.size > 1:
            _require_one_fit(ranks.gather(describe_parts(parts) | {"seed": request.options.seed}))
        self.engine = self.trainer.engine = Engine(parts, dataset, request.options, ranks)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resume(self.engine, checkpoint)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        del checkpoint["loops"]  # the count of updates is the whole position
        checkpoint.get("callbacks", {}).pop("Timer", None)  # max_time is for each sitting
        checkpoint[KEY], checkpoint[ENGINE_KEY] = to_record(self.engine.current()), self.engine.state_dict()

    def on_fit_start(self) -> None:
        if len(set(self.engine.ranks.gather(self.engine.updates if self.engine.carry else None))) > 1:
            raise InclusiveVIError(
                "The processes did not find the same checkpoint. Keep the run's folder where every node reads it."
            )
        if not self.engine.carry:
            self.engine.start()
        self.trainer.should_stop |= self.engine.finished
        self._validation = PeriodicTask(self.trainer.settings.val_check_interval, share=0.03, growth=1.1)
        self._pictures = PeriodicTask(share=0.03, seconds=20.0, growth=1.5)

    def training_step(self, batch: int) -> None:
        engine, trainer, validation = self.engine, self.trainer, self._validation
        before, start, log_every = engine.updates, time.monotonic(), trainer.settings.log_every_n_steps
        log_at = PeriodicTask(log_every).next_stop(before) if log_every else engine.next_entry
        engine.run_until(
            int(min(before + self._stride, log_at, validation.next_stop(before), trainer.next_stop(before)))
        )
        trainer.should_stop |= engine.finished
        pace = (time.monotonic() - start) / max(engine.updates - before, 1)
        # Whatever it costs, a look each time the run has doubled gives even a short one its curves.
        doubled = engine.updates >= max(10, 2 * validation.done_at) and not validation.every
        due = (doubled or validation.due(engine.updates)) and trainer.is_global_zero
        pace, trainer.validation_due = engine.ranks.largest([pace, float(due)], self.device)
        self._stride = max(1, int(_SECONDS_PER_ITERATION / max(pace, 1e-6)))
        # A callback may monitor a train/ scalar, from the first validation on.
        first_look = trainer.validation_due and trainer.monitors and not trainer.callback_metrics
        if engine.updates == log_at or engine.finished or first_look:
            self._log_training()

    def _log_training(self) -> None:
        engine = self.engine
        means = engine.read_means() | {"learning_rate": engine.schedule.rate}
        if self.trainer.is_watched:
            engine.publish()
            means |= elbo_parts(engine, engine.feed.batch(engine.updates - 1)[0])
        shown = (engine.approximation.objective.watched, "acceptance")
        self.trainer.progress_bar_metrics.update({name: means[name] for name in shown if name in means})
        self._publish({f"train/{name}": value for name, value in means.items()})

    def validation_step(self, batch: int) -> None:
        updates, scalars = self.engine.updates, {}
        if self.trainer.is_global_zero:
            with self._validation.doing(updates):
                fit = self.engine.current()
                preview = fit.preview()
                scalars = tensorboard.tagged(preview.scalars | held_out_metrics(fit, most_chunks=1))
                tensorboard.add_histograms(self.trainer.loggers, preview.histograms, updates)
            if preview.pictures and self._pictures.due(updates):
                with self._pictures.doing(updates), optional("TensorBoard's pictures"):
                    images = {picture.name: as_png(picture) for picture in preview.pictures}
                    tensorboard.add_images(self.trainer.loggers, images, updates)
        self._publish(self.engine.ranks.broadcast(scalars))

    def _publish(self, scalars: dict[str, float]) -> None:
        """As `self.log` does, but at the number of the update, and at a tenth of the cost."""
        tensorboard.add_scalars(self.trainer.loggers, scalars, self.engine.updates)
        self.trainer.callback_metrics.update({name: torch.tensor(value) for name, value in scalars.items()})


def _require_one_fit(described: list[dict[str, Any]]) -> None:
    """A sweep with one fit for each task would otherwise be averaged into one fit, in silence."""
    first = described[0]
    for other, name in itertools.product(described[1:], ("model", "family", "objective", "dtype", "seed")):
        if difference := matching.part_difference(name, first[name], other[name]):
            raise InclusiveVIError(
                f"Processes that are started together share one fit, but from one to another {difference}. "
                "Give them the same settings, or start each fit by itself."
            )
