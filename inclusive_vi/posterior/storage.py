"""A posterior as plain data and tensors, in a file that opens without running any code it names."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from inclusive_vi.component import ForeignCodeError, describe, rebuild
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.families.family import Family
from inclusive_vi.models.latent import Latent
from inclusive_vi.models.model import LogDensity, Model
from inclusive_vi.models.rows import Rows, Schema
from inclusive_vi.models.supports import describe_support, rebuild_support
from inclusive_vi.models.target import Target
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.objective import Objective
from inclusive_vi.posterior.kinds import make_posterior
from inclusive_vi.posterior.posterior import Posterior, TrainingRecord
from inclusive_vi.randomness import seeded

FORMAT_VERSION = 1
#: Where a file, be it a saved posterior or a Lightning checkpoint, holds the record.
KEY = "inclusive_vi"


def to_record(posterior: Posterior) -> dict[str, Any]:
    parts, target, layout = posterior.approximation, posterior.target, posterior.dataset.layout
    latents = {
        name: {**vars(latent), "support": describe_support(latent.support)}
        for name, latent in target.latents.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "model": None if isinstance(target.model, LogDensity) else describe(target.model),
        "family": describe(parts.family),
        "objective": describe(parts.objective),
        "layout": None if layout is None else {"description": describe(layout), "state": layout.state_dict()},
        "schema": asdict(target.schema),
        "latents": latents,
        "batching": {**vars(target.batcher), "differentiable": target.differentiable},
        "dtype": str(parts.dtype).removeprefix("torch."),
        "state": dict(parts.state_dict()),
        "rivals": [list(rival) for rival in parts.rivals],
        "training": asdict(posterior.record),
        "seed": posterior.seed,
        "correction": posterior.correction,
        "results": posterior.results,
    }


def from_record(
    record: dict[str, Any],
    model: Model | None = None,
    rows: Rows | None = None,
    family: Family | None = None,
    objective: Objective | None = None,
) -> Posterior:
    state = dict(record["state"])
    if model is None:
        try:
            model = rebuild(record["model"])
        except ForeignCodeError:
            if any(latent["per_row"] for latent in record["latents"].values()):
                raise
    if model is None:
        model = LogDensity(None, stored_latents(record))
        state = {name: value for name, value in state.items() if not name.startswith("target.")}
    dtype = getattr(torch, record["dtype"])
    with seeded("loading"):
        target = Target(model, Schema(**record["schema"]))
        target.batcher.looped, target.batcher.tolerant = (
            record["batching"]["looped"],
            record["batching"]["tolerant"],
        )
        target.differentiable = record["batching"]["differentiable"]
        family, objective = family or rebuild(record["family"]), objective or rebuild(record["objective"])
        approximation = Approximation(target, family, objective, dtype)
    approximation.load_state_dict(state)
    approximation.rivals = [tuple(rival) for rival in record["rivals"]]
    dataset = Dataset(rows or Rows())
    dataset.train.dtype = dtype
    if record["layout"] is not None:
        dataset.layout = rebuild(record["layout"]["description"])
        dataset.layout.load_state_dict(record["layout"]["state"])
    training = TrainingRecord(**record["training"])
    posterior = make_posterior(approximation, dataset, training, record["seed"], record["correction"])
    posterior.results = record["results"]
    return posterior


def stored_latents(record: dict[str, Any]) -> dict[str, Latent]:
    return {
        name: Latent(**{**latent, "support": rebuild_support(latent["support"])})
        for name, latent in record["latents"].items()
    }


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    torch.save({KEY: to_record(posterior)}, path)


def read_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    record = torch.load(path, map_location="cpu", weights_only=True)[KEY]
    if record["format_version"] > FORMAT_VERSION:
        raise InclusiveVIError(f"{path} was written by a newer inclusive_vi. Upgrade to open it.")
    return record
