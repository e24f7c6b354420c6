import ctypes
import errno
import logging
import os
import shutil
import subprocess

import pytest

from inclusive_vi.compiling import toolchain
from inclusive_vi.compiling.statements import NotCompilable

SOURCE = 'extern "C" bool run(long first, long last, void*, void*, void*, void*) { return first < last; }'


def works():
    toolchain._load.cache_clear()  # as in a new process
    run = toolchain.load(SOURCE)
    return run(1, 2, *[None] * 4) and not run(2, 1, *[None] * 4)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("INCLUSIVE_VI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(toolchain, "_FLAGS", [*toolchain._FLAGS, "-O0"])
    return tmp_path / "cache"


@pytest.mark.parametrize("damage", [lambda whole: whole[:4096], lambda whole: whole[:-64] + bytes(64)])
def test_a_damaged_library_is_built_again_and_never_loaded(cache, damage, monkeypatch):
    assert works()
    (path,) = cache.iterdir()
    whole, load, loaded = path.read_bytes(), ctypes.CDLL, []
    path.unlink()  # this process has it mapped
    path.write_bytes(damage(whole))
    monkeypatch.setattr(ctypes, "CDLL", lambda name: loaded.append(path.read_bytes()) or load(name))
    assert works() and loaded == [whole] and list(cache.iterdir()) == [path]


@pytest.mark.parametrize("form", ["{}", "{} -g0", "'{}' -g0", "env '{}'"])
def test_the_compilers_path_may_hold_spaces(tmp_path, monkeypatch, form):
    (tmp_path / "my tools").mkdir()
    (tmp_path / "my tools/c++").symlink_to(shutil.which(toolchain.compiler()[0]))
    monkeypatch.setenv("CXX", form.format(tmp_path / "my tools/c++"))
    assert works()
    subprocess.run([toolchain.compiler_as_one_word(), "--version"], check=True, capture_output=True)


@pytest.mark.parametrize("name", ["no such compiler", "o'brien/g++"])
def test_a_compiler_that_is_not_found_is_named(monkeypatch, name):
    monkeypatch.setenv("CXX", name)
    with pytest.raises(NotCompilable, match="of CXX was not found"):
        works()


def test_a_full_cache_is_said_and_done_without(cache, monkeypatch, caplog):
    run = subprocess.run

    def until_full(words, **options):
        done = run(words, **options)
        if words[-1].startswith(str(cache)):
            os.truncate(words[-1], 100)
            done.returncode, done.stderr = 1, f"ld: final link failed: {os.strerror(errno.ENOSPC)}"
        return done

    monkeypatch.setattr(subprocess, "run", until_full)
    with caplog.at_level(logging.WARNING):
        assert works()
    assert "No space left" in caplog.text and "INCLUSIVE_VI_CACHE" in caplog.text
    assert not list(cache.iterdir())
