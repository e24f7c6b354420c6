"""Beginning one fit where another ended, with another objective if need be."""

import os
from typing import Any

import torch

from inclusive_vi.component import class_path
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.storage.files import KEY, read_file
from inclusive_vi.storage.records import to_record

Source = Posterior | str | os.PathLike[str]


@torch.no_grad()
def start_from(approximation: Approximation, source: Source) -> None:
    """In place of the warm start: copy the family and the model's parameters. The objective starts afresh."""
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
    state = approximation.state_dict()
    for name in [name for name in state if not name.startswith("objective.")]:
        stored = record["state"].get(name)
        if stored is None or stored.shape != state[name].shape:
            raise InclusiveVIError(
                f"start_from has no '{name}' of shape {tuple(state[name].shape)}. "
                "Build the model and the family with the same options as in that run."
            )
        state[name] = stored
    approximation.load_state_dict(state)
    like = {"dtype": approximation.dtype, "device": approximation.device}
    approximation.other_modes = [
        (centre.to(**like), factor.to(**like)) for centre, factor in record["rivals"]
    ]


def _listed(latents: dict[str, Any]) -> str:
    return ", ".join(f"{name} {shape}" for name, (shape, _) in latents.items())
