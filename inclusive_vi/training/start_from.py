"""Beginning one fit where another ended. Only what training learns is taken: never data, priors or constants."""

import os
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.component import class_path
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.storage import matching
from inclusive_vi.storage.files import KEY, read_file
from inclusive_vi.storage.records import describe_parts, to_record

Source = Posterior | str | os.PathLike[str]


def read_start(approximation: Approximation, source: Source) -> dict[str, Any]:
    """The earlier fit's record, if it has the same latents and family."""
    record = to_record(source.fitted) if isinstance(source, Posterior) else read_file(source)[KEY]
    stored_family = record["family"]["class_path"]
    approximation.follow(stored_family)
    if stored_family != class_path(type(approximation.family)):
        raise InclusiveVIError(
            f"start_from has the family {stored_family.rpartition('.')[2]}, and this fit "
            f"{type(approximation.family).__name__}. Give both the same family."
        )
    target = approximation.target
    ours = {name: (latent.shape, latent.per_row) for name, latent in target.space.latents.items()}
    theirs = {name: (tuple(latent["shape"]), latent["per_row"]) for name, latent in record["latents"].items()}
    if list(ours.items()) != [item for item in theirs.items() if item[0] in ours or not item[1][1]]:
        raise InclusiveVIError(
            f"start_from has the latents {_listed(theirs)}, and this model {_listed(ours)}. "
            "They must be the same."
        )
    features = record["schema"]["labels"].get("x"), target.schema.labels.get("x")
    if all(features) and features[0] != features[1]:
        raise InclusiveVIError("start_from was fitted to other features, or to these in another order.")
    for name, value in (_learned(approximation) | _family(approximation)).items():
        if name not in record["state"] or record["state"][name].shape != value.shape:
            raise InclusiveVIError(
                f"start_from has no '{name}' of shape {tuple(value.shape)}. "
                "Build the model and the family with the same options as in that run."
            )
    frozen = {name: value for name, value in target.named_parameters("target") if not value.requires_grad}
    if kept := [
        name for name, value in frozen.items() if not _equal(value, record["state"].get(name, value))
    ]:
        warn(
            f"start_from leaves '{kept[0].removeprefix('target.model.')}' as it is, since this fit does not learn "
            "it. To take the earlier values of frozen parameters, load them into the model yourself."
        )
    return record


def take_parameters(approximation: Approximation, rows: Rows, record: dict[str, Any]) -> bool:
    """Copy the model's learned parameters. It returns whether the posterior is then the earlier one."""
    target, stored, learned = approximation.target, record["state"], _learned(approximation)
    anchored = {f"target.model.{name}" for name in target.model._anchored}
    _copy({name: value for name, value in learned.items() if name not in anchored}, stored)
    constants = {
        name: value for name, value in target.state_dict(prefix="target.").items() if name not in learned
    }
    if not all(_equal(value, stored.get(name)) for name, value in constants.items()):
        return False
    _copy(learned, stored)
    return not (
        matching.part_difference("model", record["model"], describe_parts(approximation)["model"])
        or matching.data_difference(record, matching.traced(Dataset(rows)))
        or matching.code_difference(record, approximation, rows)
    )


def take_family(approximation: Approximation, record: dict[str, Any], with_modes: bool) -> None:
    _copy(_family(approximation), record["state"])
    if with_modes:
        place = approximation.device, approximation.dtype
        approximation.other_modes = [
            (mean.to(*place), factor.to(*place)) for mean, factor in record["rivals"]
        ]


def family_digest(approximation: Approximation) -> list[float]:
    """It shows whether the warm start has placed q, as it does not an encoder."""
    return [float(value.double().sum()) for value in _family(approximation).values()]


def _learned(approximation: Approximation) -> dict[str, Tensor]:
    return {
        name: value for name, value in approximation.target.named_parameters("target") if value.requires_grad
    }


def _family(approximation: Approximation) -> dict[str, Tensor]:
    state = approximation.family.state_dict(prefix="family.")
    return {name: value for name, value in state.items() if isinstance(value, Tensor)}


@torch.no_grad()
def _copy(own: dict[str, Tensor], stored: dict[str, Tensor]) -> None:
    for name, value in own.items():
        value.copy_(stored[name])


def _equal(own: Any, stored: Any) -> bool:
    own = own.cpu() if isinstance(own, Tensor) else own
    return not matching.part_difference("", stored.cpu() if isinstance(stored, Tensor) else stored, own)


def _listed(latents: dict[str, Any]) -> str:
    return ", ".join(f"{name} {shape}" for name, (shape, _) in latents.items())
