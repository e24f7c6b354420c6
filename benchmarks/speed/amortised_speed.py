"""An RWS update against Pyro's, and the memory of predicting a long file."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import inclusive_vi as ivi
from benchmarks.accuracy.amortised_mnist import mnist
from benchmarks.tools.tables import spread, table
from benchmarks.tools.timing import time_trainer
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import ProbabilisticPCA, SigmoidBeliefNetwork
from inclusive_vi.objectives import RWS

TIMED = True
DRAWS, ROWS = 10, 128

# A child's ru_maxrss starts at its parent's, so it reads its own high-water mark, which Linux keeps.
_PREDICT = """
import re, sys
from inclusive_vi.cli import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _against_pyro(name: str, dataset: Dataset, latents: int, updates: int, repeats: int) -> list[str]:
    from benchmarks.speed.amortised_pyro import pyro_update, seconds_per_update

    def ours(compiled: bool, count: int) -> float:
        model, objective = SigmoidBeliefNetwork(layers=[latents]), RWS(draws=DRAWS, batch_size=ROWS)
        timing = time_trainer(model, dataset, None, objective, count, compile=compiled)
        if timing.compiled != compiled:
            raise RuntimeError("The update did not compile.")
        return 1e3 * timing.per_update

    theirs, fast, eager = [], [], []
    for _ in range(repeats):
        theirs.append(1e3 * seconds_per_update(pyro_update(dataset, latents, DRAWS, ROWS), updates // 4))
        fast.append(ours(True, updates))
        eager.append(ours(False, updates // 2))
    ratios = (f"{statistics.fmean(theirs) / statistics.fmean(times):.2f}" for times in (fast, eager))
    return [name, *(spread(times, 2) for times in (theirs, fast, eager)), *ratios]


def _memory(proposals: int) -> list[list[str]]:
    generator = np.random.default_rng(0)
    loadings, lines, peaks = generator.normal(size=(2, 6)), [], []

    def rows(count: int) -> pd.DataFrame:
        x = generator.normal(size=(count, 2)) @ loadings + 0.7 * generator.normal(size=(count, 6))
        return pd.DataFrame(x.round(3), columns=list("abcdef"))

    with tempfile.TemporaryDirectory() as name:
        saved, new, output = (Path(name) / file for file in ("posterior.pt", "new.csv", "out.csv"))
        ivi.fit(ProbabilisticPCA(size=2), rows(1000)).save(saved)
        for count in (100_000, 1_000_000):
            rows(count).to_csv(new, index_label="id")
            flags = [
                f"--ckpt_path={saved}",
                f"--data.path={new}",
                f"--output={output}",
                f"--proposals={proposals}",
            ]
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-c", _PREDICT, "predict", *flags],
                check=True,
                capture_output=True,
                text=True,
            )
            seconds = time.perf_counter() - start
            with output.open() as written:
                if sum(1 for _ in written) != count + 1:
                    raise RuntimeError("predict did not write every row.")
            peaks.append(int(done.stdout.split()[-1]) / 1024)
            lines.append([f"{count:,}", f"{peaks[-1]:.0f}", f"{peaks[-1] / peaks[0]:.2f}", f"{seconds:.0f}"])
    return lines


def run(quick: bool) -> str:
    repeats, proposals = (1, 32) if quick else (3, 256)
    # Whole batches only, as Pyro's are.
    digits = ivi.Table(
        "sklearn:digits", drop="target", binarise=7.5, keep_constant=True, train_rows=1792
    ).load()
    cases = [("digits, 64 pixels, 32 bits", digits, 32, 1000 if quick else 3000)]
    if not quick:
        cases.append(("MNIST, 784 pixels, 200 bits", mnist(train_rows=9984), 200, 600))
    speeds = [_against_pyro(name, Dataset(data.train), *sizes, repeats) for name, data, *sizes in cases]
    header = ("belief network", "Pyro", "compiled", "eager", "speed-up, compiled", "speed-up, eager")
    return f"""# Amortised inference: speed and memory

Milliseconds for one update of reweighted wake-sleep on the same networks: {ROWS} rows, {DRAWS} draws and
one dream for each, and Adam. Ours runs in the Trainer with its logging, and leaves out the time to compile;
a run is compiled only if it is long or `compile` is true. Pyro's `ReweightedWakeSleep` runs in a bare loop,
with vectorised particles, no validation and a fused Adam. Repeats: {repeats}; ± is their sd. The target is
a speed-up of 2.

Three things differ. Pyro has no compiled form of this loss, so only the eager column is like for like. It sums the
log weights over a batch's rows before it normalises them, where ours are normalised for each row. And its batches are
drawn with replacement, where ours are a shuffled epoch.

{table(header, speeds)}

Peak resident memory of `predict` from one CSV file to another, in a fresh process, for probabilistic PCA
with 6 columns, 2 latents and {proposals} proposals a row. One run each. The target is a ratio of 1.5 or
less.

{table(("rows", "MiB", "ratio", "seconds"), _memory(proposals))}
"""
