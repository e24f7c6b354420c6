"""A run of `VariationalModule` under a stock Trainer, for the settings that only that can honour."""

import dataclasses
import inspect
from typing import Any

from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.trainer import RunTrainer, Trainer, TrainerSettings
from inclusive_vi.lightning.variational_module import VariationalModule
from inclusive_vi.training.from_loaders.building import MODULE_KEY

#: The Trainer's arguments that `TrainerSettings` lacks.
FURTHER = [name for name in inspect.signature(Trainer).parameters if not hasattr(TrainerSettings, name)]
_USUAL_STEPS = 2000


def needs_stock_trainer(name: str, value: Any) -> bool:
    """Of an argument of the Trainer. The engine has two of them, but not all their values."""
    if name == "strategy":
        return value not in (None, "auto", "ddp")
    if name == "val_check_interval":  # a share of an epoch, or a time
        return isinstance(value, float | dict) or (isinstance(value, str) and bool({".", ":"} & set(value)))
    return name in FURTHER


class StockRun(Run):
    state_key = MODULE_KEY

    def _train(self, resumed_at: int | None) -> None:
        request, settings, stock = self.request, self.settings, self.stock
        logger.info(
            f"Because of {', '.join(stock)}, this run uses ivi.VariationalModule under a stock Trainer, "
            "and is not compiled."
        )
        if request.options.optimizer is not None and "optimizer" in stock:
            raise InclusiveVIError("Both optimizer and model.optimizer are set. Give one.")
        if request.options.compile is True:
            warn("Not used under a stock Trainer: model.compile.")
        if settings.max_steps is None and settings.max_epochs is None:
            logger.info(
                f"With no trainer.max_steps or max_epochs, it makes at most {_USUAL_STEPS:,} updates."
            )
            settings = dataclasses.replace(settings, max_steps=_USUAL_STEPS)
        taken = inspect.signature(VariationalModule).parameters
        keywords = {name: value for name, value in (vars(request.options) | stock).items() if name in taken}
        self.module = VariationalModule(
            request.model,
            None if "data" in stock else request.dataset,
            family=request.family,
            objective=request.objective,
            **keywords,
        )
        limits = ("max_steps", "max_epochs", "log_every_n_steps", "val_check_interval")
        further = {name: value for name in limits if (value := getattr(settings, name)) is not None}
        if settings.val_check_interval is not None:  # counted over epochs, as the engine counts it
            further["check_val_every_n_epoch"] = None
        further |= {key.partition(".")[2]: value for key, value in stock.items() if "." in key}
        self.trainer = RunTrainer(settings, self.folder, resumed_at, self._started, **further)
        self.trainer.fit(self.module, datamodule=stock.get("data"), ckpt_path=self.checkpoint)

    def _finish(self) -> Posterior:
        return Posterior._of(self.module._concluded(fresh=True))
