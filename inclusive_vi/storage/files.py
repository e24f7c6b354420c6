"""Files that are written whole or not at all, and read without unpickling any object."""

import errno
import io
import os
import pickle
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from inclusive_vi.errors import InclusiveVIError, ignoring_warnings, warn
from inclusive_vi.storage.migrations import FORMAT_VERSION, migrate

#: Where a file, be it a saved posterior or a Lightning checkpoint, holds the posterior's record.
KEY = "inclusive_vi"
LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
PARTIAL = ".partial"
_PAUSES = (0.02, 0.1, 0.4)  # seconds, for a virus scanner or an indexer to let go of a file


class FileInUseError(InclusiveVIError):
    """Windows does not replace a file that another program has open."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is complete and on the disk."""
    final = Path(os.path.realpath(os.path.expanduser(path)))
    if final.exists() and not final.is_file():
        raise InclusiveVIError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    partial = final.with_name(f".{final.name}.{os.getpid()}{PARTIAL}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        _replace(partial, final)
    except OSError as error:
        kept = " The earlier file is unchanged." if final.exists() else ""
        mend = " Free some space, or choose another disk." if error.errno == errno.ENOSPC else ""
        raise InclusiveVIError(f"Cannot write {path}: {error.strerror or error}.{kept}{mend}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, final: Path) -> None:
    for pause in (0.0, *_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            partial.replace(final)
            return
    raise FileInUseError(
        f"Cannot replace {final}: another program has it open, or it is protected. The file is unchanged."
    )


def write_checkpoint(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Like `write_file`, but a file that is in use does not end the run: a spare beside it stands in."""
    spare = _spare(Path(path))
    try:
        write_file(contents, path)
    except FileInUseError as error:
        write_file(contents, spare)
        warn(f"{error} Until it is free, the newest checkpoint is {spare}.")
    else:
        with suppress(OSError):
            spare.unlink()


def _spare(checkpoint: Path) -> Path:
    return checkpoint.with_stem(f"{checkpoint.stem}-newer")


def write_file(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()  # torch's own writer hides why a write failed, and stores the file's name
    torch.save(plain(contents), buffer)
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def plain(value: Any) -> Any:
    """The same contents in the types that `read_file` accepts, with tensors on the host."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        # A view would be stored with all of the tensor behind it, which might be the training rows.
        return value.clone() if value.untyped_storage().nbytes() > value.nbytes else value
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(plain(item) for item in value)
    return value


def stored_file(path: str | os.PathLike[str]) -> Path:
    """The file itself, or the last checkpoint of a run's folder."""
    file = Path(path).expanduser()
    if file.is_dir():
        file /= LAST_CHECKPOINT.name if file.name == LAST_CHECKPOINT.parent.name else LAST_CHECKPOINT
        with suppress(OSError):
            if _spare(file).stat().st_mtime_ns >= file.stat().st_mtime_ns:
                file = _spare(file)
    if not file.is_file():
        raise InclusiveVIError(f"No file '{file}'. A run keeps its checkpoint in {LAST_CHECKPOINT}.")
    return file


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a saved posterior or a checkpoint, or one message on why there are none."""
    file = stored_file(path)
    foreign = f"{file} is not a checkpoint or a saved posterior of inclusive_vi"
    _check_archive(file, foreign)
    try:
        with ignoring_warnings():
            contents = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InclusiveVIError(f"{foreign}: it holds Python objects, which are never unpickled.") from None
    except (RuntimeError, ValueError, EOFError, KeyError, IndexError):
        raise InclusiveVIError(f"{foreign}.") from None
    record = contents.get(KEY) if isinstance(contents, dict) else None
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InclusiveVIError(f"{foreign}.")
    check_version(version, str(file))
    return contents | {KEY: migrate(contents[KEY])}


def check_version(version: int, file: str) -> None:
    if version > FORMAT_VERSION:
        raise InclusiveVIError(
            f"{file} has format version {version}, from a newer inclusive_vi; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade to open it."
        )


def _check_archive(file: Path, foreign: str) -> None:
    """torch reads past a wrong checksum, which would be a silently wrong posterior."""
    try:
        with file.open("rb") as stream:
            start = stream.read(2)
    except OSError as error:
        raise InclusiveVIError(f"Cannot read {file}: {error.strerror}.") from None
    if not b"PK".startswith(start):
        raise InclusiveVIError(f"{foreign}.")
    try:
        with zipfile.ZipFile(file) as archive:
            intact = archive.testzip() is None
    except Exception:  # damage shows as any of half a dozen errors
        intact = False
    if not intact:
        raise InclusiveVIError(f"{file} is cut short or damaged. Use another copy, or fit again.")
