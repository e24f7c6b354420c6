"""Rows a second with one process and with two, a thread each, on a compute-bound amortised fit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback

from benchmarks.tools.tables import spread, table
from inclusive_vi import families, kernels, models, objectives
from inclusive_vi.lightning.engine_module import InferenceModule
from inclusive_vi.lightning.run import quiet_lightning
from inclusive_vi.lightning.trainer import EngineTrainer, TrainerSettings
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.request import Request

TIMED = True
BATCH, PIXELS, UNTIMED = 256, 784, 10


class Stopwatch(Callback):
    def on_train_batch_end(self, trainer: Any, module: Any, *arguments: Any) -> None:
        if trainer.global_step <= UNTIMED:
            self.start = trainer.global_step, time.perf_counter()
        self.end = trainer.global_step, time.perf_counter()


def _measure(devices: int, updates: int, folder: Path) -> None:
    torch.set_num_threads(1)
    rows = (torch.rand(8192, PIXELS, generator=torch.Generator().manual_seed(0)) < 0.2).float()
    model = models.DeepLatentGaussian(size=32, outputs="bernoulli", hidden=[200, 200])
    objective = objectives.MSC(kernels.CIS(proposals=15), batch_size=BATCH)
    options = FitOptions(max_steps=UNTIMED + updates, stop=False, warm_start=False, compile=False)
    module = InferenceModule(
        Request(model, {"x": rows}, families.GaussianEncoder(hidden=[200, 200]), objective, options)
    )
    stopwatch = Stopwatch()
    settings = TrainerSettings(
        devices=devices,
        callbacks=[stopwatch],
        enable_progress_bar=False,
        log_every_n_steps=UNTIMED,
        logger=False,
    )
    with quiet_lightning():
        trainer = EngineTrainer(settings, folder)
        trainer.fit(module)
    if trainer.is_global_zero:
        (first, start), (last, end) = stopwatch.start, stopwatch.end
        figures = {
            "seconds": (end - start) / (last - first),
            "bytes": module.engine.carry["parameters"].nbytes,
        }
        (folder / "figures.json").write_text(json.dumps(figures))


def run(quick: bool) -> str:
    repeats, updates = (2, 40) if quick else (3, 150)
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for devices in [1, 2] * repeats:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", __name__, str(devices), str(updates), folder]
            subprocess.run(
                command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
            )
            figures = json.loads(Path(folder, "figures.json").read_text())
        seconds[devices].append(figures["seconds"])
    rows = [
        [
            devices,
            spread([1000 * each for each in times], 1),
            spread([devices * BATCH / each for each in times], 0),
            spread([devices * alone / each for alone, each in zip(seconds[1], times, strict=True)], 2),
        ]
        for devices, times in seconds.items()
    ]
    return f"""# Two processes

Amortised MSC on a deep latent Gaussian model of {PIXELS} synthetic binary pixels: {BATCH} rows a process
and 16 particles a row, eager, through the Trainer, over gloo on loopback, a thread a process. Each update
exchanges a gradient of {figures["bytes"]:,} bytes. Mean and sd of {repeats} runs of {updates} updates.

{table(["Processes", "ms per update", "Rows a second", "Throughput against one"], rows)}
"""


if __name__ == "__main__":
    _measure(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
