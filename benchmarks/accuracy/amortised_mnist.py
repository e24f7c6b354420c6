"""Held-out log likelihood on binarised MNIST for MSC, RWS and the ELBO, each given the same CPU time."""

import math
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import DeepLatentGaussian, SigmoidBeliefNetwork
from inclusive_vi.objectives import ELBO
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

TIMED = True
DEEP, BITS, WARMED = "deep latent Gaussian, 32 latents", "belief network, 200 bits", "ELBO, warmed up"
MODELS: dict[str, Callable[[], ivi.Model]] = {
    DEEP: lambda: DeepLatentGaussian(size=32, outputs="bernoulli"),
    BITS: lambda: SigmoidBeliefNetwork(layers=[200]),
}
#: A model, a trainer, CPU seconds, and the objectives.
CONTESTS = [
    (DEEP, "engine", 50, ("MSC", "ELBO", WARMED)),
    (DEEP, "stock", 50, ("MSC", WARMED)),
    (BITS, "engine", 20, ("MSC", "RWS")),
    (BITS, "stock", 20, ("MSC", "RWS")),
]
SEEDS, ROWS, WARM_UP = 1, 32, 0.45


def mnist(**split: float) -> Dataset:
    return ivi.Table("mnist.csv.gz", drop="digit", binarise=127, keep_constant=True, **split).load()  # type: ignore[arg-type]


def train_for(seconds: float, model: ivi.Model, dataset: Dataset, objective: Any, seed: int) -> Engine:
    """At the default first step size throughout. The iterates of the last tenth of the time are averaged."""
    options = FitOptions(seed=seed, max_steps=10**9, patience=10**9, compile=False)
    engine = Engine(assemble(model, dataset, None, objective, options), dataset, options)
    start = time.process_time()
    engine.start()
    for share in (0.9, 1.0):
        engine.carry["count"] = torch.zeros_like(engine.carry["count"])
        while time.process_time() - start < share * seconds:
            engine.advance(2)
    engine.carry["parameters"] = engine.carry["mean"]
    return engine


class CosineInTime(lightning.Callback):
    """The module's default decay, but to a limit of CPU time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.start = seconds, time.process_time()

    def on_train_batch_start(self, trainer: lightning.Trainer, *others: Any) -> None:
        share = min(1.0, (time.process_time() - self.start) / self.seconds)
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = group.setdefault("first", group["lr"]) * (1 + math.cos(math.pi * share)) / 2
        trainer.should_stop = share == 1


def trained(
    kind: str, seconds: float, model: ivi.Model, dataset: Dataset, objective: Any, seed: int
) -> ivi.Posterior:
    """Without the checks that end a fit."""
    if kind == "engine":
        return train_for(seconds, model, dataset, objective, seed).snapshot()
    module = ivi.VariationalModule(model, Dataset(dataset.train), objective=objective, decay=False, seed=seed)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    lightning.Trainer(max_epochs=-1, limit_val_batches=0, callbacks=[CosineInTime(seconds)], **quiet).fit(
        module
    )  # type: ignore[arg-type]
    return ivi.Posterior._of(module._fit.frozen())


def run(quick: bool) -> str:
    dataset, lines, elbo_updates = mnist(test_fraction=0.05), [], 0
    assert dataset.test is not None
    held_out = torch.utils.data.TensorDataset(dataset.test.take(slice(0, 8 if quick else ROWS))["x"])
    for name, kind, seconds, objectives in CONTESTS:
        scores: dict[str, torch.Tensor] = {}
        for label in objectives:
            objective = ELBO(kl_warm_up=round(WARM_UP * elbo_updates)) if label == WARMED else label
            fits = [
                trained(kind, seconds / 20**quick, MODELS[name](), dataset, objective, seed)
                for seed in range(SEEDS)
            ]
            start, found = time.process_time(), [fit.score(held_out) for fit in fits]
            updates = sum(fit.fitted.record.updates for fit in fits) // SEEDS
            elbo_updates = updates if label == "ELBO" else elbo_updates
            scores[label] = torch.tensor([frame["log_evidence"].tolist() for frame in found]).mean(0)
            gap = scores[label] - scores["MSC"]
            against = "" if label == "MSC" else f"{gap.mean():.1f} ± {gap.std() / len(gap) ** 0.5:.1f}"
            flagged = f"{sum(frame['flagged'].mean() for frame in found) / SEEDS:.0%}"
            lines.append(
                (name, kind, label, seconds, f"{updates:,}", f"{scores[label].mean():.1f}", against, flagged)
            )
            print(*lines[-1], f"scored in {time.process_time() - start:.0f} s", flush=True)
    header = ("model", "trainer", "objective", "CPU s", "updates", "log likelihood", "less MSC's", "flagged")
    return f"""# Amortised inference on MNIST, at equal time

Each objective trains uncompiled, with its default settings, on 9,500 of the 10,000 images of `mnist.csv.gz`,
binarised at 127. The machine was shared, so times are CPU seconds. Under the engine the step size is constant, and
the last tenth is averaged. Under a stock Trainer it falls along a cosine. The KL's warm-up lasts {WARM_UP:.0%} of the
plain ELBO's updates.

For the Gaussian model MSC's defaults differ from the ELBO's: batches of 256 against 128, 2.5 times the step size, and
an encoder that starts at the principal components. The ELBO does not apply to discrete latents.

The log likelihood, in nats for each image, is `posterior.score` of {ROWS} held-out images, from {SEEDS} seed. ± is the
standard error of the paired differences over images, and leaves out the variation between seeds. A flagged image's
score failed a check, and may be too low. Published figures use 50,000 images, another binarisation and hours, and
are not comparable.

{table(header, lines)}
"""
