"""`VariationalModule` against a hand-written LightningModule, and its memory on a long Dataset."""

import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.utils.data import DataLoader, Dataset, RandomSampler

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes
from configs.digit_networks import Decoder, Encoder
from inclusive_vi.lightning.run import quiet_lightning

TIMED = True
SIZE, PROPOSALS, BATCH, RATE, TRAINING_ROWS = 4, 9, 128, 0.005, 1408


class Digits(Dataset):
    """The binarised digits, repeated to any length without being held more than once."""

    def __init__(self, length: int) -> None:
        self.images, self.length = (torch.tensor(load_digits().images)[:, None] > 7.5).float(), length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Tensor:
        return self.images[index % len(self.images)]


class HandWritten(lightning.LightningModule):
    """MSC by conditional importance sampling, with a full-covariance Gaussian encoder, and nothing else."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.encoder, self.decoder = Encoder(), Decoder(SIZE)
        self.head = nn.Linear(512, 2 * SIZE + SIZE**2)
        nn.init.zeros_(self.head.weight)
        self.chains = torch.randn(rows, SIZE)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        logits = self.decoder(z.flatten(0, -2)).view(*z.shape[:-1], -1)
        return -softplus(logits * (1 - 2 * x.flatten(1))).sum(-1) - 0.5 * z.square().sum(-1)

    def training_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        x, rows = batch["x"], batch["row"]
        mean, log_sd, lower = self.head(self.encoder(x)).split([SIZE, SIZE, SIZE**2], 1)
        whitener = torch.eye(SIZE) + lower.view(-1, SIZE, SIZE).tril(-1) / SIZE**0.5
        with torch.no_grad():
            white = torch.linalg.solve_triangular(whitener, torch.randn(len(x), SIZE, PROPOSALS), upper=False)
            candidates = torch.cat([self.chains[rows][None], mean + log_sd.exp() * white.permute(2, 0, 1)])
            log_p = self.log_joint(candidates, x)
        white = torch.einsum("rij,crj->cri", whitener, (candidates - mean) / log_sd.exp())
        log_q = -0.5 * white.square().sum(-1) - log_sd.sum(-1)
        weights = (log_p - log_q.detach()).softmax(0)
        chosen = candidates[torch.multinomial(weights.T, 1)[:, 0], torch.arange(len(x))]
        self.chains[rows] = chosen
        self.log("train/log_weight", (log_p[0] - log_q[0].detach()).mean())
        return -(weights * log_q).sum(0).mean() - self.log_joint(chosen, x).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), RATE)


def ours(train_set: Dataset) -> ivi.VariationalModule:
    model = ivi.models.DeepLatentGaussian(size=SIZE, outputs="bernoulli", decoder=Decoder(SIZE))
    family = ivi.families.GaussianEncoder(network=Encoder())
    return ivi.VariationalModule(model, train_set, family=family, learning_rate=RATE, decay=False)


class Stopwatch(lightning.Callback):
    """CPU seconds from the start of each batch to its end: the step, the backward pass and the optimiser."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_train_batch_start(self, *arguments: Any) -> None:
        self.start = time.process_time()

    def on_train_batch_end(self, *arguments: Any) -> None:
        self.seconds.append(time.process_time() - self.start)


def train(module: lightning.LightningModule, loader: DataLoader, **settings: Any) -> lightning.Trainer:
    off = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with quiet_lightning():
        trainer = lightning.Trainer(accelerator="cpu", **off, **settings)
        trainer.fit(module, loader)
    return trainer


def update_times(rounds: int) -> tuple[list[float], list[float]]:
    """The mean of each round, of three epochs. The two take turns, after a round that is not counted."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    train_set = Digits(TRAINING_ROWS)
    loader = DataLoader(ivi.data.Indexed(train_set), batch_size=BATCH, shuffle=True)
    means: dict[lightning.LightningModule, list[float]] = {
        ours(train_set): [],
        HandWritten(len(train_set)): [],
    }
    for _ in range(rounds + 1):
        for module, seen in means.items():
            train(module, loader, max_epochs=3, callbacks=[watch := Stopwatch()])
            seen.append(statistics.fmean(watch.seconds))
    first, second = (seen[1:] for seen in means.values())
    return first, second


def peak_memory(rows: int) -> tuple[float, float]:
    """Megabytes at the peak of building, 30 updates and a checkpoint; and those of the chains."""
    torch.set_num_threads(1)
    train_set = Digits(rows)
    module, sampler = ours(train_set), RandomSampler(train_set, replacement=True)
    trainer = train(
        module, DataLoader(ivi.data.Indexed(train_set), batch_size=BATCH, sampler=sampler), max_steps=30
    )
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        trainer.save_checkpoint(path := Path(folder, "last.ckpt"))
        peak = megabytes("VmHWM")
        stored = torch.load(path, weights_only=True)["inclusive_vi_module"]
    return peak, sum(tensor.nbytes for tensor in (stored["started"], *stored["row_chains"].values())) / 2**20


def run(quick: bool) -> str:
    rounds, lengths = (4, (10_000, 100_000)) if quick else (15, (100_000, 1_000_000))
    module, by_hand = in_fresh_process(update_times, rounds)
    ratios = sorted(first / second for first, second in zip(module, by_hand, strict=True))
    times = [
        (name, f"{1000 * statistics.median(seconds):.1f}")
        for name, seconds in (("`VariationalModule`", module), ("by hand", by_hand))
    ]
    memory = [
        (
            f"{rows:,}",
            f"{rows * 64 * 4 / 2**20:.0f}",
            *(f"{size:.1f}" for size in in_fresh_process(peak_memory, rows)),
        )
        for rows in lengths
    ]
    return f"""# The LightningModule

## An update

MSC with {PROPOSALS} proposals and the networks of `configs/digits_convolutional.yaml`, on batches of {BATCH}
binarised digits, under a stock Trainer with Adam, on one thread. The hand-written LightningModule has the same
networks, draws, loader and form of q. It has no control variate, one statistic rather than five, and no guard against
values that are not finite.

The two take turns for {rounds} rounds of three epochs. The times are CPU time from the start of a batch to its end.

{table(("module", "ms an update, median of the rounds"), times)}

The median ratio is **{statistics.median(ratios):.2f}**, and the rounds range from {ratios[0]:.2f} to {ratios[-1]:.2f}.

## Memory

The peak resident size of a fresh process that builds the module on a Dataset, makes 30 updates and saves a checkpoint,
which copies the chains. Rows are drawn with replacement, since a shuffling sampler keeps a list of all indices itself.

{table(("rows", "MB if they were held", "peak MB", "MB of chains"), memory)}
"""
