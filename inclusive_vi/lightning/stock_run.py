"""A run of `VariationalModule` under a stock Trainer, with the folder and the files of any other run."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import Trainer

from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.stock_settings import StockSettings
from inclusive_vi.lightning.trainer import refusing_bad_settings, trainer_arguments
from inclusive_vi.lightning.variational_module import VariationalModule
from inclusive_vi.storage.files import KEY
from inclusive_vi.storage.records import to_record
from inclusive_vi.training.from_loaders.opening import MODULE_KEY
from inclusive_vi.training.options import FitOptions

_USUAL_STEPS = 2000
_TAKEN = ("learning_rate", "seed", "warm_start", "decay", "correction", "dtype", "start_from")


@dataclass
class StockRun(Run):
    """`module` only names the parts and the options, and `trained` is what the Trainer gets."""

    stock: StockSettings = field(default_factory=StockSettings)
    state_key = MODULE_KEY

    def _prepare(self) -> None:
        options, stock = self.module.options, self.stock
        logger.info(
            f"Because of {', '.join(stock.names)}, this run uses ivi.VariationalModule under a stock Trainer: "
            "it is not compiled, and trains until one of the Trainer's limits or a callback ends it."
        )
        if options.optimizer is not None and stock.optimizer is not None:
            raise InclusiveVIError("Both optimizer and model.optimizer are set. Give one.")
        unused = [
            name for name in ("patience", "tolerance") if getattr(options, name) != getattr(FitOptions, name)
        ]
        if unused := unused + ["compile"] * (options.compile is True):
            warn(f"Not used under a stock Trainer: {', '.join(f'model.{name}' for name in unused)}.")
        super()._prepare()
        model, family, objective = self.module.parts
        self.trained = VariationalModule(
            model,
            None if stock.data else self.data.dataset,
            family=family,
            objective=objective,
            optimizer=stock.optimizer or options.optimizer,
            lr_scheduler=stock.lr_scheduler,
            **{name: getattr(options, name) for name in _TAKEN},
        )

    def _train(self, resumed_at: int | None) -> None:
        settings = self.settings
        if settings.max_steps is None and settings.max_epochs is None:
            logger.info(
                f"With no trainer.max_steps or trainer.max_epochs, it makes {_USUAL_STEPS:,} updates."
            )
            settings = dataclasses.replace(settings, max_steps=_USUAL_STEPS)
        arguments = trainer_arguments(settings, self.folder, resumed_at, self._started)
        for name in ("max_steps", "max_epochs", "log_every_n_steps", "val_check_interval"):
            if getattr(settings, name) is not None:
                arguments[name] = getattr(settings, name)
        if settings.val_check_interval is not None:  # counted over epochs, as the engine counts it
            arguments["check_val_every_n_epoch"] = None
        given = dict(self.stock.trainer)
        plugins = given.pop("plugins", None) or []
        own = arguments.pop("plugins")
        with refusing_bad_settings():
            self.trainer = Trainer(
                **arguments | given, plugins=[*own, *(plugins if isinstance(plugins, list) else [plugins])]
            )
        self.trainer.fit(self.trained, datamodule=self.stock.data, ckpt_path=self.checkpoint)

    def _finish(self) -> Posterior:
        return Posterior._of(self.trained._concluded(fresh=True))

    def _final_contents(self, posterior: Posterior) -> dict[str, Any]:
        return {KEY: to_record(posterior.fitted), "state_dict": self.trained.state_dict()}
