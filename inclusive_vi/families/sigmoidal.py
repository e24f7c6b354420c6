"""The monotone network of a neural autoregressive flow, and its numerical inverse."""

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import logsigmoid

_BISECTIONS, _NEWTON_STEPS = 12, 3
_LARGEST_LOG_SLOPE = 3.0


class SigmoidalTransform(Transform):
    """y = logit(sum_j w_j sigmoid(a_j x + b_j)), entry by entry (Huang et al., 2018). Zeros give y = x.

    zuko's own monotone network does not start at the identity, and is inverted only inside a box. This one
    maps the whole line onto itself, and its units bracket the inverse.

    Args:
        logits: Of the weights w, (..., units).
        log_slopes: Of a, before they are bounded.
        offsets: b.
    """

    domain = codomain = constraints.real
    bijective = True

    def __init__(self, logits: Tensor, log_slopes: Tensor, offsets: Tensor) -> None:
        super().__init__()
        # Units that start alike would stay alike for ever if they learned at one rate.
        rates = torch.linspace(0.25, 2.0, logits.shape[-1], dtype=logits.dtype, device=logits.device)
        self.log_weights = logits.log_softmax(-1)
        self.log_slopes = _LARGEST_LOG_SLOPE * (log_slopes * rates.flip(0) / _LARGEST_LOG_SLOPE).tanh()
        self.slopes, self.offsets = self.log_slopes.exp(), offsets * rates

    def _tails(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each unit's weighted sigmoid, and of its weighted complement."""
        inputs = self.slopes * x[..., None] + self.offsets
        below = self.log_weights + logsigmoid(inputs)
        return below, below - inputs

    def _call(self, x: Tensor) -> Tensor:
        below, above = self._tails(x)
        return below.logsumexp(-1) - above.logsumexp(-1)

    def call_and_ladj(self, x: Tensor) -> tuple[Tensor, Tensor]:
        below, above = self._tails(x)
        total_below, total_above = below.logsumexp(-1), above.logsumexp(-1)
        log_density = (below + above - self.log_weights + self.log_slopes).logsumexp(-1)
        return total_below - total_above, log_density - total_below - total_above

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.call_and_ladj(x)[1]

    def _inverse(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            low, high = ((y[..., None] - self.offsets) / self.slopes).aminmax(dim=-1)
            for _ in range(_BISECTIONS):
                middle = low.lerp(high, 0.5)
                short = self._call(middle) < y
                low, high = torch.where(short, middle, low), torch.where(short, high, middle)
            x = low.lerp(high, 0.5)
            for _ in range(_NEWTON_STEPS):
                x = self._newton_step(x, y).clamp(low, high)
        # A step from the root itself has the gradient that the implicit function theorem gives.
        return self._newton_step(x, y)

    def _newton_step(self, x: Tensor, y: Tensor) -> Tensor:
        value, log_slope = self.call_and_ladj(x)
        return x - (value - y) * (-log_slope.detach()).exp()
