"""Time and peak memory of the shipped configs."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.tools.tables import table

TIMED = True
ROOT = Path(__file__).parents[2]
CONFIGS = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))
QUICK = ("quickstart", "probit", "radon", "exchange_csmc", "digits_amortised")
FLAGS = {"probit": ["--data.path=pima.csv", "--data.target=diabetes"]}
#: Each of these goes on from the run of another config.
SEQUELS = {
    "covtype_sparse_gp": "covtype_sparse_gp_sl_dais",
    "precipitation_sparse_gp": "precipitation_sparse_gp_sl_dais",
}


class Outcome(NamedTuple):
    """`seconds` are CPU time and `megabytes` the peak of the largest process, the C++ compiler included."""

    name: str
    folder: Path
    seconds: float
    megabytes: float
    metrics: dict[str, Any]


def train(workspace: Path, name: str, *flags: str) -> Outcome:
    folder = Path(tempfile.mkdtemp(dir=workspace))
    command = [
        sys.executable,
        str(ROOT / "train.py"),
        "--config",
        name,
        f"--trainer.default_root_dir={folder}",
    ]
    command += ["--trainer.enable_progress_bar=false", *FLAGS.get(name, []), *flags]
    settings = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "TORCHINDUCTOR_COMPILE_THREADS": "1"}
    settings["TORCHINDUCTOR_CACHE_DIR"] = str(workspace / "cache")
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | settings)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"The config {name} failed.")
    metrics = json.loads((folder / "metrics.json").read_text())
    return Outcome(name, folder, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, metrics)


def with_sequel(workspace: Path, name: str) -> list[Outcome]:
    first = train(workspace, name)
    if name not in SEQUELS:
        return [first]
    return [first, train(workspace, SEQUELS[name], f"--model.start_from={first.folder}")]


def run(quick: bool) -> str:
    names = QUICK if quick else [name for name in CONFIGS if name not in SEQUELS.values()]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        workspace = Path(folder)
        outcomes = [each for group in pool.map(partial(with_sequel, workspace), names) for each in group]
    rows = [
        [
            name,
            f"{seconds:.0f}",
            f"{peak:,.0f}",
            f"{metrics['updates']:,}",
            "yes" if metrics["trusted"] else "no",
        ]
        for name, _, seconds, peak, metrics in outcomes
    ]
    return f"""# The shipped configs

One run of each through `train.py`, on one thread, from the start of the process to its report, with any
compilation; `probit` is on `pima.csv`. Memory is the peak of the largest process.

{table(["config", "CPU seconds", "peak memory, MB", "updates", "trusted"], rows)}
"""
