"""A deep Markov model of Bach's chorales at equal time: score climbing, the ELBO, and Pyro."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.speed.deep_markov_pyro import Guide, pyro_loss
from benchmarks.tools.tables import table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.data.minibatches import EpochBatches
from inclusive_vi.kernels import CSMC, smc
from inclusive_vi.objectives import ELBO, MSC
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.training.assembly import assemble, start
from inclusive_vi.training.options import FitOptions

TIMED = True
BATCH, RATE, PARTICLES, ENCODER_UPDATES = 20, 0.015, 1024, 100
#: From a batch, and the share of the run that is over.
Loss = Callable[[dict[str, Tensor], float], Tensor]


def started(model: ivi.Model, dataset: Dataset, objective: MSC | ELBO) -> tuple[Approximation, Loss]:
    options = FitOptions(dtype="float32")
    parts = assemble(model, dataset, "TwistEncoder", objective, options)
    start(parts, dataset.train, options)
    return parts, loss_of(parts, dataset)


def loss_of(parts: Approximation, dataset: Dataset) -> Loss:
    noise = parts.noise("benchmark")
    chains = parts.objective.initial_state(parts.target, parts.family, dataset.train, noise)

    def loss(batch: dict[str, Tensor], done: float) -> Tensor:
        given = {name: noise.normal(shape) for name, shape in parts.noise_shapes(len(batch["y"])).items()}
        state = {name: value[:, batch["row"]] for name, value in chains.items()}
        step = parts("forward", state, batch, given | {"update": torch.tensor(1000 * done)})
        for name, value in chains.items():
            value[:, batch["row"]] = step.state[name].detach()
        return step.loss

    return loss


def train(parameters: Iterable[Tensor], loss: Loss, dataset: Dataset, done: Callable[[int], float]) -> int:
    """Adam with a cosine decay, until `done(updates)` reaches 1. It returns the number of updates."""
    rows, parameters = dataset.train, list(parameters)
    batches = EpochBatches(rows.count, BATCH, 0, lengths=rows.tensors["length"])
    optimizer = torch.optim.AdamW(parameters, RATE, weight_decay=0.02, fused=True)
    for update in itertools.count():
        if (share := done(update)) >= 1:
            break
        optimizer.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * share)) / 2
        optimizer.zero_grad()
        loss(rows.take(index := batches.indices(update)) | {"row": index}, share).backward()
        if torch.nn.utils.clip_grad_norm_(parameters, 1000.0).isfinite():
            optimizer.step()
    return update


def score(model: ivi.Model, dataset: Dataset, updates: int, particles: int) -> float:
    """Nats a beat of the test split, by a twisted filter whose encoder is trained afresh for this model."""
    learned = {name: value.clone() for name, value in model.state_dict().items()}
    parts, _ = started(ivi.models.DeepMarkov(outputs="bernoulli"), dataset, MSC(CSMC(particles=12, chains=1)))
    parts.target.model.load_state_dict(learned)
    parts.target.requires_grad_(False)
    train(parts.family.parameters(), loss_of(parts, dataset), dataset, lambda update: update / updates)
    assert dataset.test is not None
    lengths, noise, total = dataset.test.tensors["length"], parts.noise("score"), 0.0
    with torch.no_grad():
        for index in lengths.argsort().split(2):
            q = parts.family(dataset.test.take(index))
            total += float(
                smc.sweep(q, smc.drawn_noise(q, particles, 1, noise), keep_paths=False).log_evidence.sum()
            )
    return total / int(lengths.sum())


def contest(method: str, warm_up: float, seconds: float, quick: bool) -> tuple[int, float]:
    layout = ivi.data.Sequences("chorale", date="beat", drop="split")
    dataset = ivi.Table(
        "chorales.csv.gz", where={"split": "train"}, test_where={"split": "test"}, layout=layout
    ).load()
    objective = (
        MSC(CSMC(particles=12, chains=1)) if method == "MSC" else ELBO(kl_warm_up=round(1000 * warm_up))
    )
    parts, loss = started(model := ivi.models.DeepMarkov(outputs="bernoulli"), dataset, objective)
    parameters = list(parts.parameters())
    if method == "Pyro":
        torch.manual_seed(0)
        guide = Guide(dataset.schema.shape("y")[1], 16, 128)
        parameters, annealed = [*model.parameters(), *guide.parameters()], pyro_loss(model, guide)

        def loss(batch: dict[str, Tensor], done: float) -> Tensor:
            return annealed(batch, 0.2 + 0.8 * min(1.0, done / warm_up))

    began = functools.cache(time.process_time)  # at the first update, after torch's imports for an optimiser
    updates = train(parameters, loss, dataset, lambda _: (-began() + time.process_time()) / seconds)
    return updates, score(model, dataset, *((3, 8) if quick else (ENCODER_UPDATES, PARTICLES)))


def run(quick: bool) -> str:
    seconds, rows = 1 if quick else 90, []
    for name, method, warm_up in (
        ("Pyro, KL warmed up over 45% of the run", "Pyro", 0.45),
        ("MSC with CSMC, 12 particles", "MSC", 0.0),
        ("our ELBO, KL warmed up over 45%", "ELBO", 0.45),
        ("our ELBO, KL warmed up over 15%", "ELBO", 0.15),
    ):
        updates, nats = contest(method, warm_up, seconds, quick)
        rows.append((name, f"{updates:,}", f"{nats:.2f}"))
        print(rows[-1], flush=True)
    return f"""# A deep Markov model at equal time

Each method trains the same `DeepMarkov` (16 states, hidden layers of 128) on the 229 training chorales, from
the same first weights, for {seconds} CPU seconds on one thread of a shared machine, with one seed. All have
batches of {BATCH} of like length, and AdamW at {RATE} with a cosine decay. That rate was chosen for MSC on the
`valid` split, and was not tuned for the others.

One estimator scores the 77 test chorales: the model is frozen, a new `TwistEncoder` is trained for it for
{ENCODER_UPDATES} updates, and a twisted filter of {PARTICLES:,} particles gives the log likelihood. That is a
lower bound in expectation.

{table(("method", "updates", "test log likelihood, nats a beat"), rows)}

Pyro has the guide of its own example (a backward RNN of 128 and a combiner, without flows), `Trace_ELBO`
without its JIT, and a KL weight that starts at 0.2, as there. Our ELBO has a `TwistEncoder`, and a weight that
starts at 0.
"""
