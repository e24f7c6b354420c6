"""How the cost of MSC with conditional SMC grows with the length of the series."""

import os
import statistics
from pathlib import Path
from unittest import mock

import numpy as np

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes, seconds
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

TIMED = True
SERIES = 18


def started(steps: int, warm_start: bool) -> Engine:
    random, state = np.random.default_rng(0), [np.zeros(SERIES)]
    for _ in range(steps):
        state.append(0.9 * state[-1] + 0.4 * random.normal(size=SERIES))
    dataset = as_dataset({"y": (np.exp(np.array(state[1:]) / 2) * random.normal(size=(steps, SERIES))).T})
    options = FitOptions(warm_start=warm_start)
    engine = Engine(
        assemble(ivi.models.StochasticVolatility(), dataset, None, None, options), dataset, options
    )
    engine.start()
    return engine


def times(steps: int, updates: int) -> tuple[float, float, float]:
    """Seconds of the warm start, of the first update and of a later one."""
    started(12, True).advance(1)  # imports and first calls, which cost the same at any length
    engine = started(steps, False)
    first, *later = (seconds(lambda: engine.advance(1)) for _ in range(updates))
    return seconds(lambda: started(steps, True)), first, statistics.median(later)


def added_memory(steps: int) -> float:
    started(12, True).advance(1)
    Path("/proc/self/clear_refs").write_text(
        "5"
    )  # forget the peak so far, whose slack would hide a short series
    before = megabytes("VmRSS")
    started(steps, False).advance(3)
    return megabytes("VmHWM") - before


def run(quick: bool) -> str:
    updates, rows = 6 if quick else 30, []
    for steps in (120, 400, 1200):
        warm, first, later = in_fresh_process(times, steps, updates)
        with mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="8192", MALLOC_TRIM_THRESHOLD_="0"):
            memory = in_fresh_process(added_memory, steps)
        figures = (warm, 1e3 * first, 1e3 * later, 1e6 * later / steps, memory)
        rows.append((f"{steps:,}", *(f"{figure:.1f}" for figure in figures)))
    prices = ivi.Table("exchange_rates.csv", layout=ivi.data.Series(log_returns=True))
    whole = seconds(lambda: ivi.fit("StochasticVolatility", prices))
    header = (
        "steps",
        "warm start, s",
        "first update, ms",
        "later update, ms",
        "µs per step",
        "added memory, MB",
    )
    return f"""# Time series: cost against length

{SERIES} simulated volatility series, with the default 8 chains of 10 particles, after a fit of 12
steps has compiled the sweep's step, which serves every length. A later update is the median of {updates - 1}.
Memory is the peak that three updates add, on Linux, in another process whose allocator returns what is freed.

{table(header, rows)}

The whole fit of the 18 exchange rates, with smoothing, evidence and checks, took {whole:.0f} s.
"""
