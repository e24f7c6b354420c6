"""How the cost of a default fit grows with the rows. A process for each size gives its peak memory."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

from benchmarks.jankowiak2022_tools import train
from benchmarks.tables import table
from benchmarks.timing import seconds, time_trainer
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import LogisticRegression
from inclusive_vi.randomness import Noise

TIMED = True

FEATURES = 20


def synthetic(rows: int) -> dict[str, torch.Tensor]:
    """Filled in place, so that making the table does not set the peak."""
    noise = Noise("table")
    x, y = torch.empty(rows, FEATURES, dtype=torch.float64), torch.empty(rows, dtype=torch.float64)
    slopes = noise.normal((FEATURES,)) / FEATURES**0.5
    for features, labels in zip(x.split(2**14), y.split(2**14), strict=True):
        features.copy_(noise.normal(features.shape))
        labels.copy_(noise.uniform(labels.shape) < (features @ slopes).sigmoid())
    return {"x": x, "y": y}


def measure(rows: int, updates: int, quick: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    data = synthetic(rows)
    timing = time_trainer(LogisticRegression(), data, None, None, updates, compile=True)
    begun = time.perf_counter()
    posterior = train(LogisticRegression(), as_dataset(data), None, None, 0)
    start = time.perf_counter() - begun
    correction = None if quick else seconds(posterior.analyse)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    size = sum(tensor.nbytes for tensor in data.values())
    return {"update": timing.per_update, "start": start, "correction": correction, "peak": peak, "data": size}


def run(quick: bool) -> str:
    sizes, updates = ((50_000, 5_000_000), 4000) if quick else ((50_000, 500_000, 5_000_000), 10_000)
    results = []
    for rows in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(measure, rows, updates, quick).result())
    lines = [
        [
            f"{rows:,}",
            f"{1e6 * result['update']:,.0f}",
            f"{result['update'] / results[0]['update']:.2f}",
            f"{result['start']:.1f}",
            "not run" if result["correction"] is None else f"{result['correction']:.1f}",
            f"{result['data'] / 1e6:,.0f}",
            f"{result['peak'] / 1e6:,.0f}",
        ]
        for rows, result in zip(sizes, results, strict=True)
    ]
    header = [
        "rows",
        "an update (µs)",
        "growth",
        "start (s)",
        "correction (s)",
        "data (MB)",
        "peak memory (MB)",
    ]
    return f"""## Large tables

Logistic regression on {FEATURES} synthetic features with no objective named, which selects SL-DAIS;
{updates:,} compiled updates through the Trainer, one run for each size. "Start"
is the warm start, the anchor and the choice of surrogate rows. It and the correction read every row; an
update does not.

{table(header, lines)}"""
