"""Reweighted wake-sleep in Pyro, on the very modules that this package trains."""

import time
from collections.abc import Callable

import pyro
import torch
from pyro import distributions
from torch import Tensor

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import SigmoidBeliefNetwork
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions


def pyro_update(dataset: Dataset, latents: int, draws: int, rows: int) -> Callable[[], None]:
    """For a one-layer belief network: wake-theta, wake-phi, sleep-phi with one dream a row, and Adam."""
    parts = assemble(SigmoidBeliefNetwork(layers=[latents]), dataset, None, "RWS", FitOptions())
    network, encoder = parts.target.model, parts.family
    encoder.initialise(parts.target, dataset.train)
    table = dataset.train.take()["x"]

    def model(observations: dict[str, Tensor]) -> None:
        with pyro.plate("rows", rows):
            z = pyro.sample("z", distributions.Bernoulli(logits=network.top_logits).to_event(1))
            logits = network.downward[0](2 * z - 1)
            pyro.sample("x", distributions.Bernoulli(logits=logits).to_event(1), obs=observations["x"])

    def guide(observations: dict[str, Tensor]) -> None:
        with pyro.plate("rows", rows):
            logits = encoder.head(encoder.features(observations))
            pyro.sample("z", distributions.Bernoulli(logits=logits).to_event(1))

    pyro.enable_validation(False)
    loss = pyro.infer.ReweightedWakeSleep(draws, insomnia=0.5, num_sleep_particles=1, max_plate_nesting=1)
    # Quicker than SVI, which keeps one optimiser for each parameter.
    optimizer = torch.optim.Adam(parts.parameters(), encoder.learning_rate, fused=True)

    def update() -> None:
        optimizer.zero_grad()
        loss.loss_and_grads(model, guide, observations={"x": table[torch.randint(len(table), (rows,))]})
        optimizer.step()

    return update


def seconds_per_update(update: Callable[[], None], updates: int) -> float:
    for _ in range(10):
        update()
    start = time.perf_counter()
    for _ in range(updates):
        update()
    return (time.perf_counter() - start) / updates
