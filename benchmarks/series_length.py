"""How the cost of MSC with conditional SMC grows with the length of the series."""

import multiprocessing
import resource
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import inclusive_vi as ivi
from benchmarks.tables import table
from benchmarks.timing import seconds
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

TIMED = True
SERIES = 18


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def started(steps: int, warm_start: bool) -> Engine:
    random, state = np.random.default_rng(0), [np.zeros(SERIES)]
    for _ in range(steps):
        state.append(0.9 * state[-1] + 0.4 * random.normal(size=SERIES))
    dataset = as_dataset({"y": (np.exp(np.array(state[1:]) / 2) * random.normal(size=(steps, SERIES))).T})
    options = FitOptions(compile=True, warm_start=warm_start)
    engine = Engine(
        assemble(ivi.models.StochasticVolatility(), dataset, None, None, options), dataset, options
    )
    engine.start()
    return engine


def measure(steps: int, updates: int) -> tuple[float, float, float, float]:
    """Seconds of the warm start, of the first update and of a later one, and the updates' megabytes."""
    started(12, True).advance(1)  # imports and first calls, which cost the same at any length
    before, engine = peak_megabytes(), started(steps, False)
    first, *later = (seconds(lambda: engine.advance(1)) for _ in range(updates))
    memory = peak_megabytes() - before
    return seconds(lambda: started(steps, True)), first, statistics.median(later), memory


def run(quick: bool) -> str:
    updates, rows = 6 if quick else 30, []
    for steps in (120, 400, 1200):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # for its own peak memory
            warm, first, later, memory = pool.submit(measure, steps, updates).result()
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
    return f"""## Time series: cost against length

{SERIES} simulated volatility series, with the default 8 chains of 10 particles, and `compile=True`. Sweeps
are never compiled, so the first update costs about what the median of the next {updates - 1} does.

{table(header, rows)}

The whole fit of the 18 exchange rates, with smoothing, evidence and checks, took {whole:.0f} s.
"""
