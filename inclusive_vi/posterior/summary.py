"""The table of means, sds and quantiles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    import pandas as pd


def quantiles(values: Tensor) -> dict[str, np.ndarray]:
    """Along the first axis. `torch.quantile` refuses large inputs."""
    levels = np.quantile(values.detach().cpu().numpy(), [0.05, 0.5, 0.95], axis=0)
    return dict(zip(("q05", "q50", "q95"), levels, strict=True))


def summarise(names: list[str], values: Tensor, mean: Tensor, mean_error: Tensor) -> pd.DataFrame:
    """`values` are (draws, names). The mean is given, since a control variate may have sharpened it."""
    import pandas as pd

    columns = {"mean": mean.cpu().numpy(), "sd": values.std(0).cpu().numpy(), **quantiles(values)}
    return pd.DataFrame(columns | {"mcse": mean_error.cpu().numpy()}, index=pd.Index(names, name="name"))
