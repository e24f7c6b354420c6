"""Moments over rows that count as many times as their "weights", so that default priors see the copies too."""

from torch import Tensor

from inclusive_vi.modelling.rows import Batch


def row_mean(values: Tensor, data: Batch) -> Tensor:
    if "weights" not in data:
        return values.mean(0)
    weights = data["weights"].to(values)
    return weights @ values / weights.sum()


def row_sd(values: Tensor, data: Batch) -> Tensor:
    return row_mean((values - row_mean(values, data)).square(), data).sqrt()
