"""How the cost of a default fit grows with the rows. A process for each table gives its peak memory."""

import resource
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, seconds, time_trainer
from inclusive_vi.models import LogisticRegression
from inclusive_vi.randomness import Noise
from inclusive_vi.training.engine import Engine

TIMED = True

FEATURES, PIECE, UPDATES = 20, 2**14, 5000
SLOPES = Noise("slopes").normal((FEATURES,)) / FEATURES**0.5


def pieces(rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """A piece at a time, so that making the table does not set the peak."""
    noise = Noise("table")
    for start in range(0, rows, PIECE):
        x = noise.normal((min(PIECE, rows - start), FEATURES))
        yield x, (noise.uniform((len(x),)) < (x @ SLOPES).sigmoid()).double()


def in_memory(rows: int) -> dict[str, Tensor]:
    x, y = torch.empty(rows, FEATURES, dtype=torch.float64), torch.empty(rows, dtype=torch.float64)
    for features, labels, piece in zip(x.split(PIECE), y.split(PIECE), pieces(rows), strict=True):
        features.copy_(piece[0])
        labels.copy_(piece[1])
    return {"x": x, "y": y}


def on_disk(rows: int, path: Path) -> ivi.Table:
    with path.open("wb") as file:
        header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": (rows, FEATURES + 1)}
        np.lib.format.write_array_header_1_0(file, header)
        for piece in pieces(rows):
            torch.column_stack(piece).numpy().tofile(file)
    return ivi.Table(path, target=-1, standardise=False)


def measure(rows: int, mapped: bool) -> tuple[float, list[Any]]:
    """Seconds for an update, and the other cells of the table."""
    warnings.simplefilter("ignore")
    started, start = [], Engine.start

    def timed_start(engine: Engine) -> None:
        started.append((engine, seconds(lambda: start(engine))))

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Engine, "start", timed_start):
        data = on_disk(rows, Path(folder) / "table.npy") if mapped else in_memory(rows)
        timing = time_trainer(LogisticRegression(), data, None, None, UPDATES)
        engine, starting = started[0]
        posterior = engine.snapshot()
        correcting = seconds(posterior.fitted.analyse)
        summary, diagnostics = posterior.summary()[1:], posterior.diagnostics()
    errors = (summary["mean"] - SLOPES.numpy()) / summary["sd"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return timing.per_update, [
        f"{starting:.1f}",
        f"{correcting:.1f}",
        f"{8 * rows * (FEATURES + 1) / 1e6:,.0f}",
        f"{peak / 1e6:,.0f}",
        f"{(errors**2).mean() ** 0.5:.2f}",
        f"{diagnostics.acceptance:.2f}",
        f"{diagnostics.ess:,.0f}",
        "yes" if diagnostics.trusted else "no",
    ]


def run(quick: bool) -> str:
    tables = [(50_000, False), (5_000_000, False), (5_000_000, True)][: 2 if quick else 3]
    results = [in_fresh_process(measure, rows, mapped) for rows, mapped in tables]
    lines = [
        [f"{rows:,}{', mapped' * mapped}", f"{1e6 * update:,.0f}", f"{update / results[0][0]:.2f}", *cells]
        for (rows, mapped), (update, cells) in zip(tables, results, strict=True)
    ]
    costs = ["an update (µs)", "growth", "start (s)", "correction (s)", "data (MB)", "peak memory (MB)"]
    return f"""# Large tables

Logistic regression on {FEATURES} synthetic features with no objective named, which selects SL-DAIS; {UPDATES:,}
compiled updates through the Trainer, one run for each table. "Start" is the warm start, the anchor and the choice of
surrogate rows. It and the correction read every row; an update does not. A mapped table is a `.npy` file, and its
peak counts the file's pages, which the system may drop. "Error" is the root mean square distance of the slopes from
those that made the data, in posterior sds: about 1 for a right posterior.

{table(["rows", *costs, "error", "acceptance", "effective draws", "trusted"], lines)}"""
