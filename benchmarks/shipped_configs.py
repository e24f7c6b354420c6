"""Wall time and peak memory of the shipped configs, and memory over a long run."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from benchmarks.tables import table

TIMED = True
ROOT = Path(__file__).parent.parent
QUICK = ("quickstart", "probit", "radon", "exchange_csmc", "digits_amortised")
FLAGS = {"probit": ["--data.path", "pima.csv", "--data.target", "diabetes"]}


def train(name: str, *flags: str) -> tuple[float, float, dict]:
    """Seconds, peak resident megabytes of the largest process, and the run's metrics."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            ROOT / "train.py",
            "--config",
            name,
            "--trainer.enable_progress_bar=false",
            "--trainer.default_root_dir",
            folder,
        ]
        start = time.perf_counter()
        process = subprocess.Popen([*command, *FLAGS.get(name, []), *flags], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise RuntimeError(f"The config {name} failed.")
        return seconds, usage.ru_maxrss / 1024, json.loads((Path(folder) / "metrics.json").read_text())


def run(quick: bool) -> str:
    rows = []
    for name in QUICK if quick else sorted(path.stem for path in (ROOT / "configs").glob("*.yaml")):
        seconds, megabytes, metrics = train(name)
        rows.append(
            [name, f"{seconds:.0f}", f"{megabytes:.0f}", f"{metrics['updates']:,}", metrics["trusted"]]
        )
    long_run = ("--model.objective.kernel", "ParallelIMH", "--model.objective.kernel.chains", "10")
    long_run = ("--model.objective", "MSC", *long_run, "--model.stop", "false", "--model.compile", "true")
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        lengths = ("10000", "10000", "110000")
        cold, short, long = (train("probit", *long_run, "--trainer.max_steps", steps) for steps in lengths)
    return f"""## The shipped configs

One run of each through `train.py`, from the start of the process to its report; `probit` is on `pima.csv`.

{table(["config", "seconds", "peak memory, MB", "updates", "trusted"], rows)}

`probit` with ten chains, compiled: 10,000 updates took {cold[0]:.0f} s from an empty cache and {short[0]:.0f} s
in a second process, which reuses the compiled code. Peak memory was {short[1]:.0f} MB for that run, and {long[1]:.0f}
MB for 110,000 updates.
"""
