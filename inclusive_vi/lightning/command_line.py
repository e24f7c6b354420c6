"""A LightningCLI over the model, the table and the trainer."""

import inspect
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerCallable,
    OptimizerCallable,
)

from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.families.family import Family
from inclusive_vi.lightning.config_files import bundled_configs, find_config
from inclusive_vi.lightning.data_settings import DataSettings
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.flags import assignments, help_text, settable
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.settings import OUTSIDE_MODEL, SECTIONS, Settings
from inclusive_vi.lightning.stock_run import FURTHER, StockRun, needs_stock_trainer
from inclusive_vi.lightning.trainer import TrainerSettings
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.request import Request

_INTRODUCTION = """\
Fit a Bayesian posterior, correct it, and say whether it can be trusted.

  inclusive-vi --config quickstart
  inclusive-vi --config probit --data.path my.csv --data.target outcome
  inclusive-vi --config probit ... --model.objective CHIVI --model.objective.order 1.5
  inclusive-vi --config runs/mine/config.yaml --ckpt_path runs/mine/checkpoints/last.ckpt
  inclusive-vi predict --help    (or score, or contrast)

--config takes a YAML file or a bundled config's name, and flags override it. --print_config shows the
result, and --model.objective.help CHIVI lists a class's arguments. Defaults are in brackets.

--optimizer, --lr_scheduler, a LightningDataModule as --data, and any other argument of Lightning's Trainer
(--trainer.gradient_clip_val, --trainer.precision, ...) train by ivi.VariationalModule under a stock Trainer.

Bundled configs: {configs}"""

_ADVICE = {
    "seed": "Use seed_everything.",
    "model.seed": "Use seed_everything.",
    "data.batch_size": "Use model.objective.batch_size.",
    "model.lr": "Use model.learning_rate.",
}
# They pick rows or a class of the config's own table, and have no sense for any other.
_OF_ONE_TABLE = ("data.where", "data.train_rows", "data.test_path", "data.positive")
_PARTS = {
    "model": (Model, "A ready-made model's name, or your own class as my_file.MyModel."),
    "family": (Family, "The form of q. By default one that suits the model."),
    "objective": (Objective, "How q is trained. By default MSC, and SLDAIS for a large table."),
}
_STOCK_PARTS = {
    "optimizer": OptimizerCallable,
    "lr_scheduler": LRSchedulerCallable,
    "data": LightningDataModule,
}


class InferenceCLI(LightningCLI):
    """Parses and builds a `Run`. A checkpoint never adds to the config, so it can name no code to import."""

    def __init__(self, words: list[str]) -> None:
        self.words = words
        super().__init__(
            InferenceModule,
            seed_everything_default=FitOptions.seed,
            parser_kwargs={"prog": "inclusive-vi", "exit_on_error": False},
            run=False,
            auto_configure_optimizers=False,
        )

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        seed_help = "The seed: the same one gives the same fit."
        parser.add_argument("--seed_everything", type=int | bool, default=FitOptions.seed, help=seed_help)
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume, in its own folder.")

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, (kind, words) in _PARTS.items():
            parser.add_argument(f"--model.{name}", type=kind | None, help=words)
        parser.add_class_arguments(FitOptions, "model", skip=set(OUTSIDE_MODEL), instantiate=False)
        for key, section in (("data", DataSettings), ("trainer", TrainerSettings)):
            parser.add_class_arguments(section, key, fail_untyped=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if {"-h", "--help"} & set(self.words):
            print(help_text(_INTRODUCTION.format(configs=", ".join(bundled_configs())), parser))
            raise SystemExit(0)
        for position, word in enumerate(self.words):
            if word.startswith("--") and word.partition("=")[0].endswith(".help"):
                parser.parse_args(self.words[position : position + (1 if "=" in word else 2)])
        words = [word for word in self.words if word != "--print_config"]
        keys = [*settable(parser), "optimizer", "lr_scheduler", *(f"trainer.{name}" for name in FURTHER)]
        settings = _gather(words, Settings(keys, _ADVICE))
        self._take_stock_settings(settings.values)
        self.config = parser.parse_object(settings.tree())
        if not 0 <= self.config.seed_everything < 2**32:
            raise InclusiveVIError(f"seed_everything must be from 0 to {2**32 - 1}.")
        if words != self.words:
            print(yaml.safe_dump(self._as_plain(), sort_keys=False), end="")
            raise SystemExit(0)

    def instantiate_classes(self) -> None:
        built = self.parser.instantiate(self.config)
        keywords = dict(vars(built.model))
        model, family, objective = (keywords.pop(name) for name in ("model", "family", "objective"))
        if model is None:
            example = "the run's config.yaml" if built.ckpt_path else "a config, as in --config quickstart"
            raise InclusiveVIError(f"No model was named. Give {example}, or set --model.model.")
        options, stock = (
            FitOptions(int(built.seed_everything), **keywords),
            self.stock_parser.instantiate(self.stock),
        )
        request = Request(model, built.data, family, objective, options)
        stock = {name: stock[name] for name in self.stock_names}
        self.run = (StockRun if stock else Run)(
            request, built.trainer, self._as_plain(), built.ckpt_path, stock
        )

    def _take_stock_settings(self, values: dict[str, Any]) -> None:
        """Those that only a stock Trainer can honour get a parser of their own. Null unsets one."""
        self.stock_parser, given = ArgumentParser(exit_on_error=False), {}
        for key in list(values):
            section, _, name = key.partition(".")
            stock = key in _STOCK_PARTS or (section == "trainer" and needs_stock_trainer(name, values[key]))
            if stock and (value := values.pop(key)) not in (None, "null"):
                given[key] = value
                kind = _STOCK_PARTS.get(key) or inspect.signature(Trainer).parameters[name].annotation
                self.stock_parser.add_argument(f"--{key}", type=kind)
        self.stock, self.stock_names = self.stock_parser.parse_object(given), list(given)

    def _as_plain(self) -> dict[str, Any]:
        config, stock = (
            yaml.safe_load(parser.dump(values, skip_unset=False, skip_validation=True)) or {}
            for parser, values in ((self.parser, self.config), (self.stock_parser, self.stock))
        )
        own = {key: config[key] for key in ("seed_everything", *SECTIONS)}
        return own | stock | {"trainer": config["trainer"] | stock.get("trainer", {})}


def _gather(words: list[str], settings: Settings) -> Settings:
    """Configs first, in order, and then flags, wherever they stand."""
    given, name = list(assignments(words)), "run"
    flags = [(key, value) for key, value in given if key != "config"]
    for file in [find_config(value) for key, value in given if key == "config"]:
        settings.read(file)
        name = file.resolve().parent.name if file.stem == "config" else file.stem
    values, flagged = settings.values, dict(flags)
    resuming = bool(flagged.get("ckpt_path", values.get("ckpt_path")))
    if resuming:  # the checkpoint says where its run is now, wherever the config was first written
        values.pop("trainer.default_root_dir", None)
    elif "data.path" in flagged and values.get("data.path"):
        _leave_table(values, flagged)
    for key, value in flags:
        settings.set(key, value)
    if not resuming and values.get("trainer.default_root_dir") is None:
        values["trainer.default_root_dir"] = str(Path("runs", name))
    return settings


def _leave_table(values: dict[str, Any], flagged: dict[str, str]) -> None:
    """When a flag names another table than the config does, say what the config still does to it."""
    if Path(flagged["data.path"]).name == Path(str(values["data.path"])).name:
        return
    if dropped := [key for key in _OF_ONE_TABLE if values.pop(key, None) is not None and key not in flagged]:
        logger.info(f"Not used, being about the config's own table: {', '.join(dropped)}.")
    kept = [
        f"{key} {value['class_path'].rpartition('.')[2] if key == 'data.layout' else value}"
        for key, value in values.items()
        if key.startswith("data.")
        and key not in flagged
        and value != getattr(DataSettings, key.partition(".")[2])
    ]
    if kept:
        logger.info(f"The config's settings apply to your table too: {'; '.join(kept)}.")
