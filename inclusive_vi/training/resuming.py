"""Going on from a checkpoint, but only with the data and the parts that made it."""

from contextlib import suppress
from typing import Any

from inclusive_vi.component import ForeignCodeError, describe, rebuild
from inclusive_vi.errors import InclusiveVIError, logger
from inclusive_vi.modelling.training_mode import keeping_modes
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY
from inclusive_vi.storage.records import describe_parts, restore
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.training import Training

#: Where a checkpoint holds what a saved posterior lacks.
ENGINE_KEY = "inclusive_vi_engine"


def restore_parts(training: Training, record: dict[str, Any], **settings: Any) -> None:
    """`settings` are further entries of the record that must be as they were."""
    parts, rows = training.approximation, training.dataset.train
    if rows.count == parts.target.schema.rows:
        _refuse("other data", matching.data_difference(record, matching.traced(training.dataset)))
    now = describe_parts(parts) | settings
    for name in ("model", "latents", "family", "objective", *settings):
        _refuse("other settings", matching.part_difference(name, record[name], now[name]))
    restore(parts, record)
    with keeping_modes(parts):
        _refuse("another model", matching.code_difference(record, parts.eval(), rows))


def resume(engine: Engine, checkpoint: dict[str, Any]) -> None:
    record, state = checkpoint[KEY], checkpoint[ENGINE_KEY]
    _keep_defaults(engine, record)
    optimizer = engine.stepper.optimizer
    restore_parts(
        engine,
        record | {"optimizer": state["optimizer_class"]},
        dtype=str(engine.approximation.dtype).removeprefix("torch."),
        seed=engine.options.seed,
        optimizer=type(optimizer).__name__ if optimizer else None,
    )
    engine.load_state_dict(state, record["training"])

    logger.info(f"Resuming from update {engine.updates:,}.")
    if len(state["chains"]) != engine.ranks.size:
        logger.info(
            f"Processes: {len(state['chains'])} before, {engine.ranks.size} now. Chains are shared out anew."
        )
    if engine.settled:
        logger.info("q has settled already. To train on regardless, add --model.stop false.")
    elif engine.finished:
        logger.info("The run has used its updates already. To train on, raise --trainer.max_steps.")


def _keep_defaults(engine: Engine, record: dict[str, Any]) -> None:
    """What the config leaves open goes on as it was chosen then: by the warm start, or by an earlier release."""
    parts = engine.approximation
    if matching.part_difference("latents", record["latents"], describe_parts(parts)["latents"]):
        return
    chosen: dict[str, Any] = {"family": parts.family, "objective": parts.objective}
    for name, is_open in (("family", parts.family_is_open), ("objective", parts.objective_is_open)):
        if is_open and matching.part_difference(name, record[name], describe(chosen[name])):
            with suppress(ForeignCodeError):
                chosen[name] = rebuild(record[name])
    if list(chosen.values()) != [parts.family, parts.objective]:
        parts.replace(**chosen)
        engine.prepare()


def _refuse(what: str, difference: str | None) -> None:
    if difference:
        raise InclusiveVIError(
            f"Cannot resume with {what}: {difference}. Use the run's own settings and data. To begin a new fit "
            "from its parameters, give the checkpoint as start_from, and not as ckpt_path."
        )
