"""A model's `outputs(z, data)`: named functions of a unit's latents, which `predict` summarises."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.latent import Latent, Space, Values
from inclusive_vi.modelling.model_checks import has_outputs
from inclusive_vi.modelling.networks import column_moments
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target, count_rows

#: Of each unit, which give a mean an error of 0.05 sd.
OUTPUT_DRAWS = 400
_NUMBERS_PER_CALL = 2**20


def output_columns(target: Target, space: Space, points: Tensor, batch: Batch) -> dict[str, Any]:
    """The mean and sd of each entry of each output, over unconstrained `points`, (draws, ..., size)."""
    if not has_outputs(target):
        return {}
    rows = count_rows(batch)
    forms: dict[str, Latent] = {}

    def side_by_side(z: Values) -> Tensor:
        outputs = target.model.outputs(z, batch)  # type: ignore[operator]
        if not (isinstance(outputs, Mapping) and outputs and all(map(torch.is_tensor, outputs.values()))):
            raise InclusiveVIError(
                "outputs must return a dict of tensors, such as {'rate': z['log_rate'].exp()}."
            )
        parts = []
        for name, output in outputs.items():
            output = output if output.ndim else output.expand(rows)
            if name in target.latents:
                raise InclusiveVIError(f"The output '{name}' has the name of a latent. Rename it.")
            if len(output) != rows:
                raise InclusiveVIError(
                    f"The output '{name}' needs the {rows} rows on its first axis, but has the shape "
                    f"{tuple(output.shape)}."
                )
            forms[name] = Latent(tuple(output.shape[1:]))
            parts.append(output.reshape(rows, -1).to(points.dtype))
        return torch.cat(parts, 1)

    def at(some: Tensor) -> Tensor:
        return target.map(side_by_side, space.constrain(some), some.shape[:1])

    mean, sd = column_moments(map(at, points.split(max(1, _NUMBERS_PER_CALL // at(points[:1]).numel()))))
    return {
        f"{name}_{figure}": found[:, index].numpy()
        for index, name in enumerate(Space(forms).names)
        for figure, found in (("mean", mean), ("sd", sd))
    }
