"""Going on from a checkpoint, but only with the data and the parts that made it."""

from typing import Any

from inclusive_vi.component import class_path
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.objectives import MSC, SLDAIS
from inclusive_vi.posterior.fit import TrainingRecord
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY
from inclusive_vi.storage.records import describe_parts, restore
from inclusive_vi.training.engine import Engine

#: Where a checkpoint holds what a saved posterior lacks.
ENGINE_KEY = "inclusive_vi_engine"


def resume(engine: Engine, checkpoint: dict[str, Any]) -> None:
    record, state = checkpoint[KEY], checkpoint[ENGINE_KEY]
    parts, optimizer = engine.approximation, engine.stepper.optimizer
    _refuse("other data", matching.data_difference(record, matching.traced(engine.dataset)))
    _keep_defaults(engine, record)
    now = describe_parts(parts) | {"seed": engine.options.seed}
    for name in ("model", "latents", "family", "objective", "dtype", "seed"):
        _refuse("other settings", matching.part_difference(name, record[name], now[name]))
    optimizer_class = type(optimizer).__name__ if optimizer else None
    _refuse(
        "other settings", matching.part_difference("optimizer", state["optimizer_class"], optimizer_class)
    )
    restore(parts, record)
    _refuse("another model", matching.code_difference(record, parts, engine.dataset.train))
    engine.load_state_dict(state, TrainingRecord(**record["training"]))

    logger.info(f"Resuming from update {engine.updates:,}.")
    if len(state["chains"]) != engine.ranks.size:
        logger.info(
            f"Processes: {len(state['chains'])} before, {engine.ranks.size} now. Chains are shared out anew."
        )
    if engine.options.stop and engine.schedule.converged:
        logger.info("q has settled already. To train on regardless, add --model.stop false.")
    elif engine.finished:
        logger.info("The run has used its updates already. To train on, raise --trainer.max_steps.")


def _keep_defaults(engine: Engine, record: dict[str, Any]) -> None:
    """What the config leaves open goes on as it was chosen then: by the warm start, or by an earlier release."""
    parts = engine.approximation
    before = parts.family, parts.objective
    parts.follow(record["family"]["class_path"])
    was_annealed = record["objective"]["class_path"] == class_path(SLDAIS)
    if parts.objective_is_open and was_annealed and isinstance(parts.objective, MSC):
        parts.objective = SLDAIS()
        parts.objective.setup(parts.target, parts.family)
        parts.objective.to(parts.device, parts.dtype)
    if before != (parts.family, parts.objective):
        engine.prepare()


def _refuse(what: str, difference: str | None) -> None:
    if difference:
        raise InclusiveVIError(
            f"Cannot resume with {what}: {difference}. Use the run's own config.yaml and data, or leave out "
            "--ckpt_path to start a new run."
        )
