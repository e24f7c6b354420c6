"""The settings that only a stock Trainer can honour, and for which a run uses `VariationalModule`."""

import dataclasses
import inspect
from dataclasses import dataclass, field
from typing import Any

import yaml
from jsonargparse import ArgumentParser
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import LRSchedulerCallable, OptimizerCallable

from inclusive_vi.lightning.trainer import TrainerSettings

#: The Trainer's arguments that `TrainerSettings` lacks.
FURTHER = [
    name
    for name in inspect.signature(Trainer).parameters
    if name not in {item.name for item in dataclasses.fields(TrainerSettings)}
]
_PARTS = {"optimizer": OptimizerCallable, "lr_scheduler": LRSchedulerCallable, "data": LightningDataModule}
STOCK_KEYS = ["optimizer", "lr_scheduler", *(f"trainer.{name}" for name in FURTHER)]


def needs_stock_trainer(name: str, value: Any) -> bool:
    """Of an argument of the Trainer. The engine has two of them, but not all their values."""
    if name == "strategy":
        return value not in (None, "auto", "ddp")
    if name == "val_check_interval":  # a share of an epoch, or a time
        return isinstance(value, float | dict) or (
            isinstance(value, str) and any(sign in value for sign in ".:")
        )
    return name in FURTHER


@dataclass
class StockSettings:
    """Built, and as config.yaml holds them."""

    trainer: dict[str, Any] = field(default_factory=dict)
    optimizer: Any = None
    lr_scheduler: Any = None
    data: LightningDataModule | None = None
    #: The dotted names of those that were given.
    names: list[str] = field(default_factory=list)


class StockConfig:
    """Takes these settings out of `values`, which are by dotted name, and checks them. Null unsets one."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.parser, given = ArgumentParser(exit_on_error=False), {}
        for key in list(values):
            section, _, name = key.partition(".")
            stock = key in _PARTS or (section == "trainer" and needs_stock_trainer(name, values[key]))
            if stock and (value := values.pop(key)) not in (None, "null"):
                given[key] = value
                kind = _PARTS.get(key) or inspect.signature(Trainer).parameters[name].annotation
                self.parser.add_argument(f"--{key}", type=kind)
        self.names = list(given)
        self.config = self.parser.parse_object(given)

    def added_to(self, config: dict[str, Any]) -> dict[str, Any]:
        """Both as plain data."""
        own = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True)) or {}
        return config | own | {"trainer": config["trainer"] | own.get("trainer", {})}

    def build(self) -> StockSettings:
        built = self.parser.instantiate(self.config)
        parts = {name: built[name] for name in _PARTS if name in self.names}
        trainer = {key.partition(".")[2]: built[key] for key in self.names if key not in _PARTS}
        return StockSettings(trainer, names=self.names, **parts)
