"""Held-out log likelihood on binarised MNIST for MSC, RWS and the ELBO, each given the same CPU time."""

import statistics
import time
from collections.abc import Callable

import torch
from inclusive_vi.correction.per_row.row_inference import weighted_blocks
from torch import Tensor

from benchmarks.tools.tables import spread, table
from inclusive_vi import Model, Table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import DeepLatentGaussian, SigmoidBeliefNetwork
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

DRAWS = 1000
MODELS: dict[str, tuple[Callable[[], Model], tuple[str, ...]]] = {
    "deep latent Gaussian, 32 latents": (
        lambda: DeepLatentGaussian(size=32, outputs="bernoulli"),
        ("MSC", "RWS", "ELBO"),
    ),
    "belief network, 200 bits": (lambda: SigmoidBeliefNetwork(layers=[200]), ("MSC", "RWS")),
}


def mnist(**split: float) -> Dataset:
    return Table("mnist.csv.gz", drop="digit", binarise=127, keep_constant=True, **split).load()  # type: ignore[arg-type]


def train_for(seconds: float, model: Model, dataset: Dataset, objective: str, seed: int) -> Engine:
    """At the default first step size throughout. The iterates of the last tenth of the time are averaged."""
    options = FitOptions(seed=seed, max_steps=10**9, patience=10**9, compile=False)
    engine = Engine(assemble(model, dataset, None, objective, options), dataset, options)
    start = time.process_time()
    engine.start()
    for share in (0.9, 1.0):
        engine.carry["count"] = torch.zeros_like(engine.carry["count"])
        while time.process_time() - start < share * seconds:
            engine.advance(2)
    engine.update.publish(engine.carry["mean"])
    return engine


@torch.no_grad()
def held_out(engine: Engine, rows: int) -> tuple[Tensor, Tensor]:
    """Each row's log evidence, and the effective number of its draws."""
    assert engine.dataset.test is not None
    parts, batch = engine.approximation, engine.dataset.test.take(slice(0, rows))
    weights = [block.weights for block in weighted_blocks(parts, batch, DRAWS, parts.noise("held out"))]
    return torch.cat([w.log_mean for w in weights]), torch.cat([w.effective_size for w in weights])


def run(quick: bool) -> str:
    seconds, rows, seeds = (30, 200, 1) if quick else (60, 500, 3)
    dataset, lines = mnist(test_fraction=0.05), []
    for name, (build, objectives) in MODELS.items():
        scores: dict[str, Tensor] = {}
        for objective in objectives:
            runs = []
            for seed in range(seeds):
                engine = train_for(seconds, build(), dataset, objective, seed)
                evidence, effective = held_out(engine, rows)
                runs.append((engine.updates, float(evidence.mean()), float(effective.median())))
                print(name, objective, runs[-1], flush=True)
            updates, means, sizes = zip(*runs, strict=True)
            scores[objective] = torch.tensor(means)
            count = f"{statistics.fmean(updates):,.0f}"
            against = "" if objective == "MSC" else spread((scores[objective] - scores["MSC"]).tolist(), 1)
            lines.append(
                (name, objective, count, spread(means, 1), against, f"{statistics.fmean(sizes):.1f}")
            )
    header = (
        "model",
        "objective",
        "updates",
        "held-out log likelihood",
        "less MSC's",
        "median effective draws",
    )
    return f"""# Amortised inference on MNIST, at equal time

Each objective trains for {seconds} CPU seconds, uncompiled, with its default settings, on 9,500 of the
10,000 images of `mnist.csv.gz`, binarised at 127. MSC's time includes its opening,
which is by the ELBO for the Gaussian model and by RWS for the belief network. The step size is constant, and the last
tenth is averaged. The log likelihood, in nats for each image, is from {DRAWS:,} importance draws for each of {rows}
held-out images; it is a lower bound in expectation, and loose where few draws are effective. ± is the sd over {seeds}
seeds. The ELBO does not apply to discrete latents. Published figures use 50,000 images, another binarisation and
hours, and are not comparable.

{table(header, lines)}
"""
