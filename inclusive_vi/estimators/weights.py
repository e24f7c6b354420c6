"""Log importance weights, with draws along the first axis."""

import math

import torch
from torch import Tensor

from inclusive_vi.modelling.target import reject_non_finite


class Weights:
    """One place for normalisation, effective sample size and the log mean. A NaN weight counts as zero."""

    def __init__(self, log_weights: Tensor) -> None:
        self.log = reject_non_finite(log_weights)

    @property
    def normalised(self) -> Tensor:
        """They sum to one, or to zero where every weight is zero."""
        return self.log.softmax(0).nan_to_num(0.0)

    @property
    def effective_size(self) -> Tensor:
        return self.normalised.square().sum(0).reciprocal().nan_to_num(posinf=0.0)

    @property
    def log_mean(self) -> Tensor:
        return self.log.logsumexp(0) - math.log(len(self.log))

    @property
    def log_mean_error(self) -> Tensor:
        """The standard error of `log_mean`, by the delta method."""
        count = len(self.log)
        return ((count / self.effective_size - 1).clamp_min(0) / max(count - 1, 1)).sqrt()

    @property
    def nearly_flat(self) -> Tensor:
        """Whether no draw matters much more than another. k-hat ignores scale, so it can be high even then."""
        return (self.effective_size > 0.85 * len(self.log)) & (self.normalised.amax(0) < 0.005)

    @property
    def zero_share(self) -> Tensor:
        return torch.isneginf(self.log).to(self.log.dtype).mean()


def resample(log_weights: Tensor, uniform: Tensor) -> Tensor:
    """Independent indices along the first axis, one for each uniform number."""
    # Under vmap, only a copy is sure to be contiguous.
    bounds, uniform = (
        item.movedim(0, -1).clone(memory_format=torch.contiguous_format)
        for item in (log_weights.softmax(0).cumsum(0), uniform)
    )
    found = torch.searchsorted(bounds, uniform, right=True)
    return found.clamp_max(len(log_weights) - 1).movedim(-1, 0)
