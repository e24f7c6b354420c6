"""Timing updates as a user gets them: through the real Trainer, with its default logging."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import inclusive_vi as ivi
from inclusive_vi.training import compiler
from inclusive_vi.training.engine import Engine

Result = TypeVar("Result")


class Timing(NamedTuple):
    """Seconds to the end of the first stretch, which holds compilation, and for each later update.

    `outside` is the share of the latter that is not spent in the function that Inductor made.
    """

    first: float
    per_update: float
    compiled: bool
    outside: float = 1.0


class _Enough(Exception):
    """Raised in place of correction, which is not being timed."""


def time_trainer(model: Any, data: Any, family: Any, objective: Any, updates: int, **options: Any) -> Timing:
    """The steady state is the last four fifths of the run, with the validation and checkpoints in them."""
    marks: list[tuple[int, float, float]] = []
    engines: list[Engine] = []
    run_until, compile_graph, inside = Engine.run_until, compiler.compile_graph, 0.0

    def timed_compile(*arguments: Any) -> Callable[..., Any]:
        function = compile_graph(*arguments)

        def timed_function(*tensors: Any) -> Any:
            nonlocal inside
            start = time.perf_counter()
            outputs = function(*tensors)
            inside += time.perf_counter() - start
            return outputs

        return timed_function

    def timed_run(engine: Engine, end: int) -> None:
        if not engines:
            engines.append(engine)
            marks.append((0, time.perf_counter(), inside))
        run_until(engine, end)
        marks.append((engine.updates, time.perf_counter(), inside))

    options = {"compile": True, "stop": False, "max_steps": updates} | options
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(Engine, "run_until", timed_run),
        mock.patch.object(compiler, "compile_graph", timed_compile),
        mock.patch.object(Engine, "finish", side_effect=_Enough),
        suppress(_Enough),
    ):
        ivi.fit(model, data, family=family, objective=objective, folder=folder, **options)
    begun, ended = next(mark for mark in marks if mark[0] >= updates // 5), marks[-1]
    count, elapsed, compiled = (end - begin for begin, end in zip(begun, ended, strict=True))
    first = marks[1][1] - marks[0][1]
    return Timing(first, elapsed / count, engines[0].compiler.compiled, 1 - compiled / elapsed)


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(field: str) -> float:
    """Of this process, on Linux: VmRSS is its resident size, and VmHWM its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 2**10
