"""A second run's reuse of compiled code, and memory over a long run."""

import contextlib
import io
import os
import tempfile
import time
from unittest import mock

from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes
from inclusive_vi.cli import main
from inclusive_vi.training.engine import Engine

TIMED = True
MARKS = (1, 10_000, 60_000, 110_000)
COMMAND = f"""--config probit --data.path pima.csv --data.target diabetes --model.objective MSC
    --model.objective.kernel ParallelIMH --model.objective.kernel.chains 10 --model.stop false
    --model.compile true --trainer.enable_progress_bar false --trainer.max_steps {MARKS[-1]}"""


def train() -> list[str]:
    """Seconds for the first update, and resident megabytes on reaching each mark."""
    seen, run_until = [], Engine.run_until

    def watched(engine: Engine, end: int) -> None:
        start = time.perf_counter()
        run_until(engine, end)
        seen.append((engine.updates, time.perf_counter() - start, megabytes("VmRSS")))

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Engine, "run_until", watched),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        if main([*COMMAND.split(), "--trainer.default_root_dir", folder]):
            raise RuntimeError("The run failed.")
    sizes = (next(size for updates, _, size in seen if updates >= mark) for mark in MARKS)
    return [f"{seen[0][1]:.1f}", *(f"{size:.0f}" for size in sizes)]


def run(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        rows = [[name, *in_fresh_process(train)] for name in ("first, from an empty cache", "second")]
    return f"""# A long run, twice

`probit.yaml` on `pima.csv` with ten chains, compiled, through the command line in two processes one after the
other. Memory is the resident size during training, on Linux.

{table(["run", "first update, with compiling (s)", *(f"MB at update {mark:,}" for mark in MARKS)], rows)}
"""
