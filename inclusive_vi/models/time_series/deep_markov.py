"""The deep Markov model (Krishnan, Shalit and Sontag, 2017)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Normal, Poisson
from torch.nn.functional import softplus

from inclusive_vi.errors import require_at_least, require_choice
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.networks import checked_widths
from inclusive_vi.modelling.rows import Rows, Schema
from inclusive_vi.modelling.series.series_checks import observed_moments
from inclusive_vi.modelling.series.state_space import StateSpaceModel

_TRIAL_SERIES = 4096
# Without floors, what the networks can match exactly has unbounded likelihood. The second is in sds of an entry.
_STATE_FLOOR, _NOISE_FLOOR = 0.02, 0.01


class DeepMarkov(StateSpaceModel):
    """z_t ~ N(f(z_t-1), g(z_t-1)^2) and y_t ~ p(h(z_t)), where f, g and h are networks that also read any inputs.

    Args:
        size: The number of entries in a state.
        outputs: "gaussian" for real numbers, "bernoulli" for 0 and 1, or "poisson" for counts.
        hidden: The widths of the hidden layers, of the transition and of the emission alike.
    """

    centre: Tensor
    spread: Tensor
    input_centre: Tensor
    input_scale: Tensor

    def __init__(
        self,
        *,
        size: int = 16,
        outputs: Literal["gaussian", "bernoulli", "poisson"] = "gaussian",
        hidden: Sequence[int] = (128,),
    ) -> None:
        super().__init__()
        require_at_least(1, size=size)
        require_choice("outputs", outputs, ("gaussian", "bernoulli", "poisson"))
        self.state_shape, self.kind, self.hidden = (size,), outputs, checked_widths("hidden", hidden)

    def setup(self, schema: Schema) -> None:
        super().setup(schema)
        (size,), self.entries = self.state_shape, schema.shape("y")[1:]
        inputs = math.prod(schema.shapes["inputs"][1:]) if "inputs" in schema.shapes else 0
        entries = math.prod(self.entries)
        self.first = nn.Parameter(torch.zeros(2, size))
        self.mover = _network([size + inputs, *self.hidden, 2 * size])
        self.decoder = _network([size + inputs, *self.hidden, entries])
        if self.kind == "gaussian":
            self.log_noise = nn.Parameter(torch.full((entries,), -0.5))
        for centre, scale, count in (("centre", "spread", entries), ("input_centre", "input_scale", inputs)):
            self.register_buffer(centre, torch.zeros(count))
            self.register_buffer(scale, torch.ones(count))

    def initialise(self, rows: Rows) -> None:
        super().initialise(rows)
        y, seen, inputs, _ = self.dynamics(rows.take(slice(0, _TRIAL_SERIES))).observed
        shape = (*y.shape[:2], -1)
        y, seen = y.reshape(shape), seen.reshape(shape)
        if self.kind == "gaussian":
            self.centre[:], self.spread[:] = observed_moments(y, seen)
        else:
            mean = ((y * seen).sum((0, 1)) + 0.5) / (seen.sum((0, 1)) + 1)
            self.centre[:] = mean.logit() if self.kind == "bernoulli" else mean.log()
        if inputs is not None:
            inputs = inputs.reshape(shape).to(y.dtype)
            real = seen.any(-1, keepdim=True).expand_as(inputs)
            self.input_centre[:], self.input_scale[:] = observed_moments(inputs, real)

    def initial(self, theta: Values) -> Normal:
        return Normal(self.first[0], self.first[1].exp())

    def transition(self, theta: Values, state: Tensor, inputs: Tensor | None = None) -> Normal:
        mean, scale = self.mover(self._joined(state, inputs)).chunk(2, -1)
        return Normal(mean, softplus(scale) + _STATE_FLOOR)

    def emission(self, theta: Values, state: Tensor, inputs: Tensor | None = None) -> Distribution:
        output = self.centre.addcmul(self.spread, self.decoder(self._joined(state, inputs)))
        output = output.reshape((*state.shape[:-1], *self.entries))
        if self.kind == "gaussian":
            return Normal(output, (self.spread * (self.log_noise.exp() + _NOISE_FLOOR)).view(self.entries))
        return Bernoulli(logits=output) if self.kind == "bernoulli" else Poisson(output.exp())

    def _joined(self, state: Tensor, inputs: Tensor | None) -> Tensor:
        if inputs is None:
            return state
        return torch.cat(
            [state, (inputs.reshape(*state.shape[:-1], -1) - self.input_centre) / self.input_scale], -1
        )


def _network(widths: list[int]) -> nn.Sequential:
    """With tanh the state is bounded. With unbounded activations the posteriors grew sharp, and chains stuck."""
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])
