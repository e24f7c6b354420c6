"""Pyro's example of a deep Markov model, with its guide, on the very generative modules that this package trains."""

from collections.abc import Callable

import pyro
import torch
from pyro import distributions, poutine
from torch import Tensor, nn

from inclusive_vi.models import DeepMarkov


class Guide(nn.Module):
    """A recurrent network reads backwards in time, and a combiner joins what it read with the last state."""

    def __init__(self, notes: int, size: int, width: int) -> None:
        super().__init__()
        self.rnn = nn.RNN(notes, width, nonlinearity="relu", batch_first=True)
        self.from_state, self.to_state = nn.Linear(size, width), nn.Linear(width, 2 * size)
        self.first = nn.Parameter(torch.zeros(size))

    def forward(self, y: Tensor, mask: Tensor, weight: float) -> None:
        steps = torch.arange(y.shape[1])
        reverse = torch.where(mask, mask.sum(1, keepdim=True) - 1 - steps, steps)[..., None]
        read = self.rnn(y.take_along_dim(reverse, 1))[0].take_along_dim(reverse, 1)
        state = self.first.expand(len(y), -1)
        with pyro.plate("series", len(y)), poutine.scale(scale=weight):
            for step, later in enumerate(read.unbind(1)):
                mean, scale = self.to_state(0.5 * (self.from_state(state).tanh() + later)).chunk(2, -1)
                normal = distributions.Normal(mean, nn.functional.softplus(scale))
                state = pyro.sample(f"z{step}", normal.to_event(1).mask(mask[:, step]))


def pyro_loss(network: DeepMarkov, guide: Guide) -> Callable[[dict[str, Tensor], float], Tensor]:
    """From a batch and the weight of the KL term. The emission is one site, which is quicker than the example's."""

    def model(y: Tensor, mask: Tensor, weight: float) -> None:
        states: list[Tensor] = []
        with pyro.plate("series", len(y)):
            with poutine.scale(scale=weight):
                for step in range(y.shape[1]):
                    prior = network.transition({}, states[-1]) if states else network.initial({})
                    normal = distributions.Normal(prior.loc, prior.scale)
                    states.append(pyro.sample(f"z{step}", normal.to_event(1).mask(mask[:, step])))
            logits = network.emission({}, torch.stack(states, 1)).logits
            pyro.sample("y", distributions.Bernoulli(logits=logits).mask(mask[..., None]).to_event(2), obs=y)

    def loss(batch: dict[str, Tensor], weight: float) -> Tensor:
        mask = torch.arange(int(batch["length"].max())) < batch["length"][:, None]
        y = batch["y"][:, : mask.shape[1]].nan_to_num(0.0)
        return elbo.differentiable_loss(model, guide, y, mask, weight) / len(y)

    pyro.enable_validation(False)
    elbo = pyro.infer.Trace_ELBO(max_plate_nesting=1)
    return loss
