"""The LightningModule: each iteration makes many updates, and everything a user sees counts updates."""

import dataclasses
import itertools
import math
import time
from collections import defaultdict
from typing import Any

import torch
from lightning.pytorch import LightningModule

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.lightning import tensorboard
from inclusive_vi.lightning.periodic_task import PeriodicTask
from inclusive_vi.lightning.run_folder import as_png, optional
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.held_out_metrics import held_out_metrics
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY
from inclusive_vi.storage.records import describe_parts, to_record
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.ranks import Ranks
from inclusive_vi.training.resuming import ENGINE_KEY, resume

_SECONDS_PER_ITERATION = 0.5  # how long the progress bar and a request to stop may wait


class InferenceModule(LightningModule):
    """Drives an `Engine` under a `RunTrainer`.

    The engine is no submodule: DDP would overwrite each process's chains with the first's, and the engine
    averages gradients itself, between the two halves of its compiled update. It runs on `device`, or else on
    the Trainer's.
    """

    engine: Engine
    trainer: Any

    def __init__(
        self,
        model: Model,
        family: Family | str | None,
        objective: Objective | str | None,
        options: FitOptions,
        device: torch.device | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.parts, self.options, self._engine_device = (model, family, objective), options, device
        self.placeholder = torch.nn.Parameter(torch.zeros(1))  # DDP refuses a module without a parameter
        self.latest: dict[str, float] = {}
        self._unlogged: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self._stride = 1

    def configure_optimizers(self) -> None:
        """The optimiser is part of the engine's update."""

    def setup(self, stage: str) -> None:
        trainer, (model, family, objective) = self.trainer, self.parts
        dataset, ranks = trainer.datamodule.dataset, Ranks(trainer.global_rank, trainer.world_size)
        if any(digests != dataset.digests for digests in ranks.gather(dataset.digests)):
            raise InclusiveVIError("The processes read different data. Give every node the same file.")
        options = dataclasses.replace(self.options, max_steps=trainer.most_updates)
        device = self._engine_device or trainer.strategy.root_device
        approximation = assemble(model, dataset, family, objective, options, device)
        if ranks.size > 1:
            _require_one_fit(ranks.gather(describe_parts(approximation) | {"seed": options.seed}))
        self.engine = Engine(approximation, dataset, options, ranks)
        if trainer.most_epochs is not None:
            updates = trainer.most_epochs * self.engine.feed.updates_per_epoch
            options = dataclasses.replace(options, max_steps=min(updates, options.max_steps or updates))
            self.engine = Engine(approximation, dataset, options, ranks)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        resume(self.engine, checkpoint)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        del checkpoint["loops"]  # the count of updates is the whole position
        checkpoint.get("callbacks", {}).pop("Timer", None)  # max_time is for each sitting
        checkpoint[KEY] = to_record(self.engine.snapshot().fitted)
        checkpoint[ENGINE_KEY] = self.engine.state_dict()

    def on_fit_start(self) -> None:
        if len(set(self.engine.ranks.gather(self.engine.updates if self.engine.carry else None))) > 1:
            raise InclusiveVIError(
                "The processes did not find the same checkpoint. Keep the run's folder where every node reads it."
            )
        if not self.engine.carry:
            self.engine.start()
        self.trainer.fit_loop.epoch_loop.max_steps = self.engine.max_steps
        self._show_position()
        self._validation = PeriodicTask(self.trainer.validate_every, share=0.03, growth=1.1)
        self._pictures = PeriodicTask(share=0.03, seconds=20.0, growth=1.5)

    def training_step(self, batch: int) -> None:
        engine, trainer = self.engine, self.trainer
        before, start = engine.updates, time.monotonic()
        log_at = PeriodicTask(trainer.log_every).next_stop(before) if trainer.log_every else engine.next_entry
        stop = min(
            before + self._stride, log_at, self._validation.next_stop(before), trainer.next_stop(before)
        )
        for name, mean in engine.advance(int(stop) - before).items():
            self._unlogged[name].append((mean, engine.updates - before))
        self._show_position()
        pace = (time.monotonic() - start) / max(engine.updates - before, 1)
        # Whatever it costs, a look each time the run has doubled gives even a short one its curves.
        doubled = engine.updates >= max(10, 2 * self._validation.done_at) and not trainer.validate_every
        due = (doubled or self._validation.due(engine.updates)) and trainer.is_global_zero
        pace, validate = engine.ranks.largest([pace, float(due)], self.device)
        self._stride = max(1, int(_SECONDS_PER_ITERATION / max(pace, 1e-6)))
        first_look = (
            validate and trainer.monitors and not self.latest
        )  # a callback may monitor a train/ scalar
        if engine.updates == log_at or engine.finished or first_look:
            self._log_training()
        # Lightning would count iterations. It also validates whenever it is about to stop early.
        trainer.val_check_batch = 1 if validate or engine.finished else math.inf

    def _show_position(self) -> None:
        progress = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total
        progress.ready = progress.completed = self.engine.updates  # which is `global_step`
        self.trainer.should_stop |= self.engine.finished

    def _log_training(self) -> None:
        means = {
            name: sum(mean * count for mean, count in parts) / sum(count for _, count in parts)
            for name, parts in self._unlogged.items()
        }
        self._unlogged.clear()
        self.latest = means
        shown = (self.engine.approximation.objective.watched, "acceptance")
        self.trainer.progress_bar_metrics.update({name: means[name] for name in shown if name in means})
        self._publish({f"train/{name}": value for name, value in means.items()})
        self._publish({"train/learning_rate": self.engine.schedule.rate})

    def validation_step(self, batch: int) -> None:
        updates, scalars = self.engine.updates, {}
        if not self.trainer.wants_validation:
            return
        if self.trainer.is_global_zero:
            with self._validation.doing(updates):
                fit = self.engine.snapshot().fitted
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
