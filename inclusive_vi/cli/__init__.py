"""The command line: `inclusive-vi [fit]`, and its commands `predict`, `score` and `contrast`."""

import ctypes
import gc
import platform
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import resources

from inclusive_vi.cli.console import console, explain
from inclusive_vi.errors import InclusiveVIError, suggest
from inclusive_vi.lightning.config_files import bundled_configs

_COMMANDS = ("fit", "predict", "score", "contrast")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with console():
        try:
            _dispatch(words, own_process=arguments is None)
        except SystemExit as stop:  # after --help or --print_config
            return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        except BaseException as error:
            return explain(error)
    return 0


@contextmanager
def _lasting_imports() -> Iterator[None]:
    """What Lightning imports lives to the end. Searching it for garbage, now and at exit, would take seconds."""
    _keep_freed_memory()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # for the imports that come later
        gc.enable()


def _keep_freed_memory() -> None:
    """glibc would hand each large tensor's memory back at once, and fault it in again for the next."""
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)


def _stored_help() -> str:
    """The parser's own needs torch and Lightning, which take seconds to import. `make stored-help` stores it."""
    text = resources.files(__package__).joinpath("help.txt").read_text(encoding="utf-8")
    return re.sub("(?<=Bundled configs: ).*", ", ".join(bundled_configs()), text)


def _dispatch(words: list[str], own_process: bool) -> None:
    importing = _lasting_imports if own_process else nullcontext
    command = "fit" if words[0].startswith("-") else words.pop(0)
    if words == ["--version"]:
        from inclusive_vi import __version__

        print(f"inclusive-vi {__version__}")
    elif command == "fit" and words in (["--help"], ["-h"]):
        print(_stored_help(), end="")
    elif command == "fit":
        with importing():
            from inclusive_vi.cli.fitting import fit  # Lightning takes seconds to import

        fit(words)
    elif command in _COMMANDS:
        with importing():
            from inclusive_vi.cli.predicting import predict

        predict(words, command)
    else:
        advice = f"Write --config {command}." if command.endswith(".yaml") else suggest(command, _COMMANDS)
        raise InclusiveVIError(f"Unknown command '{command}'. {advice}")
