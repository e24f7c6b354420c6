"""How the cost of an update with a TwistEncoder grows with the number of sequences, and with their length."""

import os
import statistics
import time
from pathlib import Path
from unittest import mock

import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

TIMED = True


def started(series: int, steps: int) -> Engine:
    dataset = as_dataset({"y": torch.randn((series, steps, 8), generator=torch.Generator().manual_seed(0))})
    options, model = FitOptions(dtype="float32"), ivi.models.DeepMarkov(size=8, hidden=[64])
    engine = Engine(assemble(model, dataset, None, None, options), dataset, options)
    engine.start()
    return engine


def seconds(engine: Engine) -> float:
    began = time.process_time()
    engine.advance(1)
    return time.process_time() - began


def added_memory(steps: int) -> float:
    started(64, 4).advance(1)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS")
    started(64, steps).advance(2)
    return megabytes("VmHWM") - before


def run(quick: bool) -> str:
    engines = [started(*size) for size in ((64, 30), (640 if quick else 6400, 30), (64, 300))]
    rounds = [[seconds(engine) for engine in engines] for _ in range(3 if quick else 12)]
    usual, many, long = (statistics.median(column[1:]) for column in zip(*rounds, strict=True))
    with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="8192", MALLOC_TRIM_THRESHOLD_="0"):
        small, large = (in_fresh_process(added_memory, steps) for steps in (30, 300))
    rows = [
        (f"{engines[1].dataset.train.count:,} sequences of 30 steps", f"{many / usual:.2f}", ""),
        ("64 sequences of 300 steps", f"{long / usual:.1f}", f"{large / small:.1f}"),
    ]
    return f"""# Sequences: cost against their number and length

`DeepMarkov(size=8, hidden=[64])` with the default encoder, kernel and batches of 32. Each figure is a ratio to
64 sequences of 30 steps, whose update took {1e3 * usual:.0f} ms of CPU time on a shared machine and whose fit
added {small:.0f} MB. Times are medians of {len(rounds) - 1} updates, taken in turn. Memory is the peak that the
start and two updates add, in a process of its own.

{table(("data", "time of an update", "memory"), rows)}
"""
