"""Draws as a table, with a row for each draw and a column for each row of the summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch

from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import shown_draws
from inclusive_vi.structures.shared import SharedFit

if TYPE_CHECKING:
    import pandas as pd

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_NUMBERS = 4096, 128, 2**20


@torch.no_grad()
def draws_table(fit: Fit, *, original_units: bool = False) -> pd.DataFrame:
    """Chains are thinned evenly. Latents of rows and of times come as exchangeable draws, in one chain."""
    import pandas as pd

    if isinstance(fit, SharedFit):
        draws = fit.chains.draws
        thinning = math.ceil(len(draws) * draws.shape[1] / _count(draws.shape[-1]))
        space, values = shown_draws(fit, draws[::thinning], original_units)
        names, values = space.names, values.transpose(0, 1)
    else:
        index = fit.summary().index
        drawn = fit.sample(min(_count(len(index)), 1000), seed=0)
        values = torch.cat([value.reshape(1, len(value), -1) for value in drawn.values()], -1)
        values = values[..., ~values.isnan().all(1)[0]]  # steps outside a series' span
        names = list(index[-values.shape[-1] :])  # a series' parameters come first, and are not drawn
    chain, draw = np.indices(values.shape[:2]).reshape(2, -1)
    numbers = pd.DataFrame(values.flatten(0, 1).cpu().numpy(), columns=names)
    return pd.concat([pd.DataFrame({".chain": chain, ".draw": draw}), numbers], axis=1)


def _count(size: int) -> int:
    return max(_FEWEST_DRAWS, min(_MOST_DRAWS, _MOST_NUMBERS // size))
