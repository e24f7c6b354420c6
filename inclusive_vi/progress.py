"""How far a fit has come, and whether its user wants it to end. The stages report here, and know no more."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, cast

_QUIET_SECONDS = 2.0


class _Watch:
    def __init__(self, shown: bool) -> None:
        self.shown, self.began, self.stage, self.interrupted = shown, time.monotonic(), "", False
        self.deadline = float("inf")
        self.line: Any = None

    def show(self, detail: str, at_once: bool = False) -> None:
        if not self.shown or time.monotonic() < self.began + _QUIET_SECONDS:
            return
        if self.line is None:
            from tqdm import tqdm  # plain text, which a notebook shows without any widget

            self.line = tqdm(bar_format="{desc}", leave=False, mininterval=0.2, miniters=0)
        text = ": ".join(filter(None, (self.stage, detail)))
        self.line.set_description_str(f"[{time.monotonic() - self.began:.0f} s] {text}", refresh=at_once)
        self.line.update(0)


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(shown: bool | None) -> Iterator[None]:
    """None shows progress in a terminal or a notebook, and not in a log."""
    if _watch.get():  # the outermost caller decides
        yield
        return
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    token = _watch.set(watch := _Watch(shown))
    try:
        yield
    finally:
        _watch.reset(token)
        if watch.line is not None:
            watch.line.close()


@contextmanager
def keeping_draws() -> Iterator[None]:
    """A first Ctrl-C only asks to be `cut_short`; a second one interrupts."""
    with watching(shown=False):
        watch = cast(_Watch, _watch.get())
        on_main = threading.current_thread() is threading.main_thread()
        before = signal.getsignal(signal.SIGINT)
        if not (on_main and callable(before)):
            yield
            return

        def ask(*_: Any) -> None:
            signal.signal(signal.SIGINT, before)
            watch.interrupted = True

        signal.signal(signal.SIGINT, ask)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)


@contextmanager
def limited(seconds: float | None) -> Iterator[None]:
    """The work inside is `cut_short` after so long."""
    with watching(shown=False):
        watch = cast(_Watch, _watch.get())
        watch.deadline = float("inf") if seconds is None else time.monotonic() + seconds
        yield


def stage(name: str) -> None:
    if watch := _watch.get():
        watch.stage = name
        watch.show("", at_once=True)


def advance(detail: str) -> None:
    if watch := _watch.get():
        watch.show(detail)


def has_deadline() -> bool:
    return (watch := _watch.get()) is not None and watch.deadline < float("inf")


def cut_short() -> str | None:
    """What asks the work at hand to end with what it has, if anything does."""
    if (watch := _watch.get()) is None:
        return None
    return "Ctrl-C" if watch.interrupted else "the time limit" if time.monotonic() > watch.deadline else None
