"""The table of means, sds and quantiles."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.checks.precision import unreliable_moments
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.estimators.chains import Chains
from inclusive_vi.estimators.mixing import mean_and_error, rank_diagnostics
from inclusive_vi.modelling.latent import Space

if TYPE_CHECKING:
    import pandas as pd

_LEAST_CHANCE, _MOST_LISTED = 0.001, 20


def levels(interval: float) -> dict[str, float]:
    """The median and the ends of a central interval, by their columns' names: q05, or q02.5."""
    if not (isinstance(interval, Real) and 0 < interval < 1):
        raise InclusiveVIError(f"interval is a probability between 0 and 1, such as 0.95, not {interval!r}.")
    low, high = (1 - interval) / 2, (1 + interval) / 2
    return {f"q{100 * level:015.12f}".rstrip("0").rstrip("."): level for level in (low, 0.5, high)}


def quantiles(values: Tensor, interval: float = 0.9) -> dict[str, np.ndarray]:
    """Along the first axis. `torch.quantile` refuses large inputs."""
    named = levels(interval)
    return dict(
        zip(named, np.quantile(values.detach().cpu().numpy(), [*named.values()], axis=0), strict=True)
    )


def summarise(
    names: list[str], values: Tensor, mean: Tensor, mean_error: Tensor, interval: float = 0.9
) -> pd.DataFrame:
    """`values` are (draws, names). The mean is given, since a control variate may have sharpened it."""
    import pandas as pd

    columns = {"mean": mean.cpu().numpy(), "sd": values.std(0).cpu().numpy(), **quantiles(values, interval)}
    return pd.DataFrame(columns | {"mcse": mean_error.cpu().numpy()}, index=pd.Index(names, name="name"))


def summarise_chains(
    names: list[str], values: Tensor, mean: Tensor, mean_error: Tensor, interval: float
) -> pd.DataFrame:
    """`values` are (steps, chains, names), which adds how well each entry mixed."""
    table = summarise(names, values.flatten(0, 1), mean, mean_error, interval)
    values = values.double()
    mixing = (
        torch.cat([rank_diagnostics(part) for part in values.split(32, -1)], -1)
        if len(values) >= 4
        else values.new_full((3, len(names)), torch.nan)
    )
    table[["ess_bulk", "ess_tail", "r_hat"]] = mixing.mT.cpu().numpy()
    return table.assign(heavy_tails=unreliable_moments(values).long().cpu().numpy())


def with_chances(table: pd.DataFrame, space: Space, chains: Chains, interval: float) -> pd.DataFrame:
    """A copy, with a row such as `when=40`, whose mean is a probability, for each likely value of an integer latent."""
    import pandas as pd

    tables = [table]
    for name, (variables, classes, lowest) in space.choices.items() if space is space.coordinates else ():
        if lowest is None or (classes, lowest) == (2, 0) or variables > _MOST_LISTED:
            continue  # the mean of a bit or a one-hot entry is a probability already
        entries = space.latents[name].entry_names(name)
        for entry, values in zip(entries, chains.draws[..., space.slices[name]].unbind(-1), strict=True):
            seen, counts = values.unique(return_counts=True)
            if len(seen := seen[counts >= _LEAST_CHANCE * values.numel()]):
                hits = (values[..., None] == seen).to(values.dtype)
                names = [f"{entry}={value:.0f}" for value in seen.tolist()]
                tables.append(
                    summarise_chains(names, hits, *mean_and_error(hits), interval).assign(heavy_tails=0)
                )
    return pd.concat(tables) if tables[1:] else table.copy()
