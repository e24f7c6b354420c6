"""A LightningCLI over the model, the table and the trainer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import yaml
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, OptimizerCallable

from inclusive_vi.data.table import Table
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.families.family import Family
from inclusive_vi.lightning.config_files import bundled_configs, find_config
from inclusive_vi.lightning.datamodule import TableData
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.flags import assignments, help_text, settable
from inclusive_vi.lightning.run import Run
from inclusive_vi.lightning.settings import Settings
from inclusive_vi.lightning.stock_run import StockRun
from inclusive_vi.lightning.stock_settings import STOCK_KEYS, StockConfig
from inclusive_vi.lightning.trainer import TrainerSettings
from inclusive_vi.modelling.model import Model
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.training.options import FitOptions

_INTRODUCTION = """\
Fit a Bayesian posterior, correct it, and say whether it can be trusted.

  inclusive-vi --config quickstart
  inclusive-vi --config probit --data.path my.csv --data.target outcome
  inclusive-vi --config probit ... --model.objective CHIVI --model.objective.order 1.5
  inclusive-vi --config runs/mine/config.yaml --ckpt_path runs/mine/checkpoints/last.ckpt
  inclusive-vi predict --help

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


@dataclass
class ModelSettings:
    """What is fitted, and how.

    Args:
        model: A ready-made model's name, or your own class as my_file.MyModel.
        family: The form of q. By default one that suits the model.
        objective: How q is trained. By default MSC, and SLDAIS for a large table.
        learning_rate: The first step size. By default the objective's or the family's.
        optimizer: A torch.optim class. By default a built-in Adam, which is faster.
        warm_start: Find and whiten the posterior before training.
        decay: Lower the step size when progress levels off.
        average: Average the late iterates.
        stop: End training once q has settled.
        patience: The fewest updates over which progress is judged. By default set by the objective.
        tolerance: The standard error of the averaged parameters at which q has settled.
        correction: imh, hmc, auto for the first and then if need be the second, or none.
        compile: true, false, or auto to compile the update when the run is long enough to repay it.
        dtype: float32 or float64. By default float64, and float32 where latents are per-row.
        start_from: An earlier run, whose family and model parameters take the warm start's place.
        max_correction_seconds: End the correction of shared latents after so long, with the draws so far.
    """

    model: Model | None = None
    family: Family | None = None
    objective: Objective | None = None
    learning_rate: float | None = FitOptions.learning_rate
    optimizer: OptimizerCallable | None = None
    warm_start: bool = FitOptions.warm_start
    decay: bool = FitOptions.decay
    average: bool = FitOptions.average
    stop: bool = FitOptions.stop
    patience: int | None = FitOptions.patience
    tolerance: float = FitOptions.tolerance
    correction: Literal["auto", "imh", "hmc", "none"] = FitOptions.correction
    compile: bool | Literal["auto"] = FitOptions.compile
    dtype: Literal["float32", "float64"] | None = FitOptions.dtype
    start_from: str | None = None
    max_correction_seconds: float | None = None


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
        for key, section in (("model", ModelSettings), ("data", Table), ("trainer", TrainerSettings)):
            parser.add_class_arguments(section, key, fail_untyped=False)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if {"-h", "--help"} & set(self.words):
            print(help_text(_INTRODUCTION.format(configs=", ".join(bundled_configs())), parser))
            raise SystemExit(0)
        for position, word in enumerate(self.words):
            if word.startswith("--") and word.partition("=")[0].endswith(".help"):
                parser.parse_args(self.words[position : position + (1 if "=" in word else 2)])
        words = [word for word in self.words if word != "--print_config"]
        settings = _gather(words, Settings([*settable(parser), *STOCK_KEYS], _ADVICE))
        self.stock = StockConfig(settings.values)
        self.config = parser.parse_object(settings.tree())
        if not 0 <= self.config.seed_everything < 2**32:
            raise InclusiveVIError(f"seed_everything must be from 0 to {2**32 - 1}.")
        if words != self.words:
            print(yaml.safe_dump(self._as_plain(), sort_keys=False), end="")
            raise SystemExit(0)

    def _add_instantiators(self) -> None:
        """They would store hyperparameters for `load_from_checkpoint`, which imports what a file names."""

    def instantiate_classes(self) -> None:
        built = self.parser.instantiate(self.config)
        keywords = dict(vars(built.model))
        model, family, objective = (keywords.pop(name) for name in ("model", "family", "objective"))
        if model is None:
            example = "the run's config.yaml" if built.ckpt_path else "a config, as in --config quickstart"
            raise InclusiveVIError(f"No model was named. Give {example}, or set --model.model.")
        self.model = InferenceModule(
            model, family, objective, FitOptions(int(built.seed_everything), **keywords)
        )
        self.datamodule = TableData(built.data, model)
        run = (self.model, self.datamodule, built.trainer, self._as_plain(), built.ckpt_path)
        self.run = StockRun(*run, self.stock.build()) if self.stock.names else Run(*run)

    def _as_plain(self) -> dict[str, Any]:
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        return self.stock.added_to(
            {key: config[key] for key in ("seed_everything", "model", "data", "trainer")}
        )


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
        if key.startswith("data.") and key not in flagged and value != getattr(Table, key.partition(".")[2])
    ]
    if kept:
        logger.info(f"The config's settings apply to your table too: {'; '.join(kept)}.")
