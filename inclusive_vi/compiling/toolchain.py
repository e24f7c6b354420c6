"""From C++ to a loaded library, kept on disk under a digest of its source."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import torch

from inclusive_vi.compiling.statements import NotCompilable

_FLAGS = ["-std=c++17", "-shared", "-fPIC", "-pipe", "-w", "-fno-math-errno", "-fno-exceptions"]
_FLAGS += ["-fexpensive-optimizations", "-ffp-contract=fast"]
# GCC 12 can rewrite a loop's addresses from a null base, and then drop the whole call as undefined.
_FLAGS += ["-fno-delete-null-pointer-checks"]
# Named, rather than "native": the machines of a cluster may share a home folder.
_VECTORS = {"AVX512": ["-mavx512f", "-mavx512dq", "-mfma"], "AVX2": ["-mavx2", "-mfma"]}
_LONGEST_BUILD, _LONGEST_WELL_OPTIMISED = 300, 60_000  # seconds, and characters


def compiler() -> list[str]:
    named = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]
    found = next((words for words in map(shlex.split, named) if shutil.which(words[0])), None)
    if found is None or os.name != "posix":
        raise NotCompilable("no C++ compiler was found")
    return found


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
    name = hashlib.blake2b(repr((source, command, platform.machine())).encode(), digest_size=16).hexdigest()
    try:
        library = _built(source, command, folder / f"{name}.so")
    except OSError:  # a home folder that cannot be written
        try:
            with tempfile.TemporaryDirectory() as spare:
                library = _built(source, command, Path(spare, f"{name}.so"))
        except OSError as error:
            raise NotCompilable(f"the library could not be made or loaded ({error})") from None
    library.run.argtypes, library.run.restype = [ctypes.c_long] * 2 + [ctypes.c_void_p] * 4, ctypes.c_bool
    return library.run


def _built(source: str, command: tuple[str, ...], path: Path) -> ctypes.CDLL:
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # so that no process loads half a file
            partial = Path(scratch, path.name)
            words = [*command, "-x", "c++", "-", "-o", str(partial)]
            try:
                done = subprocess.run(
                    words, input=source, text=True, capture_output=True, timeout=_LONGEST_BUILD
                )
            except subprocess.TimeoutExpired:
                raise NotCompilable("the C++ compiler did not finish") from None
            if done.returncode:
                raise NotCompilable(f"the C++ compiler said: {done.stderr.strip()[:300]}")
            with partial.open("rb") as stream:
                os.fsync(stream.fileno())
            partial.replace(path)
    return ctypes.CDLL(str(path))
