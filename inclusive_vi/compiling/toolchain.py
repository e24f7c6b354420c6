"""From C++ to a loaded library, kept on disk under a digest of its source."""

import ctypes
import errno
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from inclusive_vi.compiling.statements import NotCompilable
from inclusive_vi.errors import say_once

_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-pipe", "-w", "-fno-math-errno", "-fno-exceptions"]
_FLAGS += ["-fexpensive-optimizations", "-ffp-contract=fast"]
# GCC 12 can rewrite a loop's addresses from a null base, and then drop the whole call as undefined.
_FLAGS += ["-fno-delete-null-pointer-checks"]
# Named, rather than "native": the machines of a cluster may share a home folder.
_VECTORS = {"AVX512": ["-mavx512f", "-mavx512dq", "-mfma"], "AVX2": ["-mavx2", "-mfma"]}
_LONGEST_BUILD, _LONGEST_WELL_OPTIMISED = 300, 60_000  # seconds, and characters


_allowed = ContextVar("allowed", default=True)


@contextmanager
def allowing(allowed: bool) -> Iterator[None]:
    """With False, every `ivi.scan` that is called inside keeps its loop in torch."""
    token = _allowed.set(allowed and _allowed.get())
    try:
        yield
    finally:
        _allowed.reset(token)


def is_allowed() -> bool:
    return _allowed.get()


def compiler() -> list[str]:
    """CXX is a program's path, which may hold spaces, or a command such as "ccache g++"."""
    named = os.environ.get("CXX", "").strip()
    commands = [[named]] if named else [["g++"], ["clang++"], ["c++"]]
    with suppress(ValueError):  # an apostrophe in a path
        words = shlex.split(named)
        commands += [[" ".join(words[:end]), *words[end:]] for end in range(1, len(words) + 1)]
    found = next((words for words in commands if shutil.which(words[0])), None)
    if found is None or os.name != "posix":
        raise NotCompilable(
            f"the C++ compiler '{named}' of CXX was not found" if named else "no C++ compiler was found"
        )
    return found


def compiler_as_one_word() -> str | None:
    """For Inductor, which cannot take a CXX with spaces: a script that runs it. None if it needs none."""
    if " " not in os.environ.get("CXX", ""):
        return None
    text = f'#!/bin/sh\nexec {shlex.join(compiler())} "$@"\n'
    script = (
        cache_folder() / f"{_digest(text.encode())}-c++"
    )  # a lasting name, since Inductor's cache notes it
    script.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=script.parent) as scratch:
        partial = Path(scratch, script.name)
        partial.write_text(text, encoding="utf-8")
        partial.chmod(0o700)
        return str(partial.replace(script))


def cache_folder() -> Path:
    """The user's own, since what lies there is run."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "inclusive_vi")
    return Path(os.environ.get("INCLUSIVE_VI_CACHE") or usual).expanduser()


def load(body: str) -> Any:
    """The function `run` of this source."""
    level = "-O2" if len(body) < _LONGEST_WELL_OPTIMISED else "-O1"
    command = (*compiler(), level, *_FLAGS, *_VECTORS.get(torch.backends.cpu.get_cpu_capability(), []))
    return _load(body, command, cache_folder())


@cache
def _load(body: str, command: tuple[str, ...], folder: Path) -> Any:
    source = resources.files(__package__).joinpath("prelude.h").read_text(encoding="utf-8") + body
    name = _digest(repr((source, command, platform.machine())).encode())
    try:
        library = ctypes.CDLL(str(_intact(folder, name) or _build(source, command, folder, name)))
    except OSError as fault:  # the folder cannot be written, or its disk is full
        try:
            with tempfile.TemporaryDirectory() as spare:
                library = ctypes.CDLL(str(_build(source, command, Path(spare), name)))
        except OSError as error:
            raise NotCompilable(f"the library could not be made or loaded ({error})") from None
        say_once(
            f"Compiled code cannot be kept in {folder} ({fault.strerror or fault}), so each run builds it again. "
            "Set INCLUSIVE_VI_CACHE to another folder."
        )
    library.run.argtypes, library.run.restype = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4, ctypes.c_bool
    return library.run


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()


def _intact(folder: Path, name: str) -> Path | None:
    """A library's name ends with the digest of its bytes. To load one that was cut short would kill the process."""
    for path in folder.glob(f"{name}-*.so"):
        if path.stem.endswith(_digest(path.read_bytes())):
            return path
        path.unlink(missing_ok=True)
    return None


def _build(source: str, command: tuple[str, ...], folder: Path, name: str) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # so that no process sees half a file
        partial = Path(scratch, "library.so")
        words = [*command, "-x", "c++", "-", "-o", str(partial)]
        try:
            done = subprocess.run(words, input=source, text=True, capture_output=True, timeout=_LONGEST_BUILD)
        except subprocess.TimeoutExpired:
            raise NotCompilable("the C++ compiler did not finish") from None
        for code in (errno.ENOSPC, errno.EDQUOT):
            if os.strerror(code) in done.stderr:
                raise OSError(code, os.strerror(code))
        if done.returncode:
            raise NotCompilable(f"the C++ compiler said: {done.stderr.strip()[:300]}")
        return partial.replace(folder / f"{name}-{_digest(partial.read_bytes())}.so")
