"""Kill a run again and again, resume it each time, and compare its end with an unbroken run's."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.tools.tables import table
from inclusive_vi.storage.files import KEY, LAST_CHECKPOINT, read_file

TRAIN = Path(__file__).parents[2] / "train.py"
CONFIG = """\
model:
  model: {class_path: ProbabilisticPCA, init_args: {size: 2}}
  family: {class_path: GaussianEncoder, init_args: {hidden: [16]}}
  objective: {class_path: MSC, init_args: {batch_size: 16}}
  stop: false
  compile: false
data: {path: rows.npy}
trainer: {checkpoint_every_n_steps: 2, enable_progress_bar: false}
"""


class Kill(NamedTuple):
    update: int
    mid_write: bool
    survivors_said: str


def prepare(folder: Path) -> None:
    (folder / "kills.yaml").write_text(CONFIG)
    np.save(folder / "rows.npy", np.random.default_rng(0).normal(size=(101, 4)))


def arguments(folder: Path, name: str, devices: int, updates: int) -> list[str]:
    """They start the run, or resume it if it has a checkpoint."""
    if (folder / name / LAST_CHECKPOINT).exists():
        return ["--config", f"{name}/config.yaml", "--ckpt_path", str(name / LAST_CHECKPOINT)]
    trainer = {"default_root_dir": name, "devices": devices, "max_steps": updates}
    return ["--config", "kills.yaml", *(f"--trainer.{key}={value}" for key, value in trainer.items())]


def kill_once(folder: Path, name: str, devices: int, updates: int, delay: float, worker: bool) -> Kill:
    """Start or resume the run, and kill its first process or its worker this long after it first saves."""
    checkpoint = folder / name / LAST_CHECKPOINT

    def version() -> int:
        return checkpoint.stat().st_mtime_ns if checkpoint.exists() else 0

    before, command = version(), [sys.executable, TRAIN, *arguments(folder, name, devices, updates)]
    run = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        while version() == before and run.poll() is None:
            time.sleep(0.01)
        time.sleep(delay)
        if run.poll() is not None:
            raise RuntimeError(f"The run ended before it could be killed: {run.communicate()[1]}")
        os.kill(_worker_of(run.pid) if worker else run.pid, signal.SIGKILL)
        said = run.communicate(timeout=120)[1]  # it returns once every process has left of its own accord
    finally:
        with suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)
    return Kill(read_file(checkpoint)["global_step"], len(list(checkpoint.parent.iterdir())) > 1, said)


def _worker_of(pid: int) -> int:
    """From Linux's /proc."""
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(file.read_text().rpartition(")")[2].split()[1]) == pid:
                return int(file.parent.name)
    raise RuntimeError("The run has no worker.")


def same_result(first: Path, second: Path) -> bool:
    def tensors(folder: Path) -> list[torch.Tensor]:
        contents = read_file(folder)
        engine = contents["inclusive_vi_engine"]
        return [
            *engine["carry"].values(),
            *engine["row_chains"].values(),
            contents[KEY]["results"]["corrected_draws"],
        ]

    files = all(
        (first / name).read_bytes() == (second / name).read_bytes()
        for name in ("summary.csv", "metrics.json")
    )
    return files and all(map(torch.equal, tensors(first), tensors(second)))


def run(quick: bool) -> str:
    kills, chance, rows = 2 if quick else 10, random.Random(0), []
    updates = 120 * kills
    for devices in (1, 2):
        with tempfile.TemporaryDirectory() as place:
            prepare(folder := Path(place))
            done = [
                kill_once(
                    folder, "killed", devices, updates, chance.uniform(0, 0.4), devices == 2 and turn % 2 == 0
                )
                for turn in range(kills)
            ]
            for name in ("killed", "unbroken"):
                command = [sys.executable, TRAIN, *arguments(folder, name, devices, updates)]
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
            same = same_result(folder / "killed", folder / "unbroken")
        left = ", ".join(str(kill.update) for kill in done)
        workers, mid_write = (kills + 1) // 2 * (devices - 1), sum(kill.mid_write for kill in done)
        rows.append([devices, kills, workers, mid_write, left, "yes" if same else "NO"])
    header = [
        "Processes",
        "Kills",
        "Of a worker",
        "In mid-write",
        "Checkpoints left, by update",
        "Same result",
    ]
    return f"""# Surviving SIGKILL

A run of amortised MSC ({updates:,} updates, a checkpoint every two) is killed at a random moment, resumed
from what it left, killed again, and so on. Its final parameters, optimiser state, chains, draws,
`summary.csv` and `metrics.json` are compared bit for bit with those of a run that was left alone.

{table(header, rows)}
"""
