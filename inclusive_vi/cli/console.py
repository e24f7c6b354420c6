"""Notes, warnings and errors as plain lines on standard error."""

import argparse
import io
import logging
import os
import re
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
from inclusive_vi.training.launch import is_first_process

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
    "<",
)


def say(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(message, sys.stderr)  # above a progress bar, if there is one


@contextmanager
def standard_output(**coding: str) -> Iterator[None]:
    """With another `encoding` or `errors` for a while. On Windows a pipe or a file gets cp1252."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    before = {"encoding": stream.encoding, "errors": stream.errors}
    stream.reconfigure(**coding)  # type: ignore[arg-type]
    try:
        yield
    finally:
        with suppress(OSError):  # it flushes, and the reader may have gone
            stream.reconfigure(**before)  # type: ignore[arg-type]


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if is_first_process():
            say(record.getMessage())


@contextmanager
def console() -> Iterator[None]:
    logger, handler, shown = logging.getLogger("inclusive_vi"), _Notes(), set()
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False

    def show(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        ours = issubclass(category, InclusiveVIWarning)
        text = f"Warning: {message}" if ours else f"{filename}:{lineno}: {category.__name__}: {message}"
        if text not in shown and is_first_process():
            shown.add(text)
            say(text)

    def thread_failed(failure: Any) -> None:
        if not isinstance(failure.exc_value, OSError):  # TensorBoard's writer hands these to the run as well
            thread_hook(failure)

    thread_hook, threading.excepthook = threading.excepthook, thread_failed
    try:
        with warnings.catch_warnings(), standard_output(errors="backslashreplace"):
            warnings.simplefilter("always", InclusiveVIWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        threading.excepthook = thread_hook
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def explain(error: BaseException) -> int:
    """Print one message, and return the exit status. A fault of this package keeps its traceback."""
    if isinstance(error, BrokenPipeError):  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    if isinstance(error, KeyboardInterrupt):
        say("Interrupted.")
        return 130
    if (status := getattr(error, "status", None)) and not isinstance(error, Exception):
        if not is_first_process():
            return 0  # Lightning kills the first process if another fails, and it may still be writing
        say(str(error))
        return status
    if os.environ.get("INCLUSIVE_VI_TRACEBACK"):
        raise error
    from inclusive_vi.training.ranks import LostProcessError  # it imports torch, which `--help` does without

    chain = list(_causes(error))
    ours = next((cause for cause in chain if isinstance(cause, InclusiveVIError | LostProcessError)), None)
    if ours is not None:
        # Every process meets the same bad input; one on each node says so.
        if os.environ.get("LOCAL_RANK", "0") == "0":
            say(f"Error: {ours}")
    elif place := next(filter(None, map(_in_users_code, reversed(chain))), None):
        say(f"Error in {place}\nSet INCLUSIVE_VI_TRACEBACK=1 for the whole traceback.")
    elif isinstance(error, argparse.ArgumentError):
        say(f"Error: {_brief(str(error))}")
    elif fault := next((cause for cause in chain if isinstance(cause, OSError | MemoryError)), None):
        say(f"Error: {getattr(fault, 'strerror', None) or str(fault) or 'Out of memory'}{_file_of(fault)}.")
    else:
        raise error
    return 1


def _file_of(error: BaseException) -> str:
    return f": {name}" if (name := getattr(error, "filename", None)) else ""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _in_users_code(error: BaseException) -> str | None:
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if not frame.filename.startswith(_LIBRARIES) and os.path.isabs(frame.filename)
    ]
    own = [frame for frame in own if "site-packages" not in frame.filename]
    if not own:
        return None
    return f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {error}\n    {own[-1].line}"


def _brief(message: str) -> str:
    """jsonargparse lists every type that a value failed to be; the key and the expectations suffice."""
    keys = re.findall(r'(?:Parser key|Key) "([\w.]+)"', message)
    expected = re.findall(r"Expected a (?:<class '(\w+)'>|typing\.Literal\[(.*?)\])", message)
    values = re.findall(r"(?:Got value|Given value): (.*)", message)
    kinds = {
        "int": "a whole number",
        "float": "a number",
        "bool": "true or false",
        "str": "text",
        "list": "a list",
    }
    expected = [(name, f"one of {choices}" if "," in choices else choices) for name, choices in expected]
    wanted = dict.fromkeys(kinds.get(name, choices) for name, choices in expected if name in kinds or choices)
    if not (keys and wanted and values):
        return " ".join(message.split())
    return f"{'.'.join(dict.fromkeys(keys))} must be {' or '.join(wanted)}, not '{values[0].strip()}'."
