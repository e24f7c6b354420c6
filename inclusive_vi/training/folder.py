"""A run's folder: choosing one that holds no other run, and writing the results into it."""

import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from inclusive_vi.data.writing import write_csv
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.posterior.files import LAST_CHECKPOINT, PARTIAL, replacing
from inclusive_vi.posterior.posterior import Posterior

logger = logging.getLogger("inclusive_vi")

RESULTS = ("summary.csv", "metrics.json", "report.html")


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("config.yaml", LAST_CHECKPOINT.parent, *RESULTS))


def claim(wanted: Path) -> Path:
    """That folder, or the first free one of NAME-2, NAME-3 and so on."""
    named = wanted if wanted.name not in ("", "..") else wanted / "run"
    siblings = (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))
    for folder in itertools.chain([wanted], siblings):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if holds_a_run(folder):
                continue
            with suppress(FileExistsError):  # which decides between runs that start at the same moment
                (folder / LAST_CHECKPOINT.parent).mkdir()
                break
        except OSError as error:
            reason = "it is a file" if folder.is_file() else error.strerror
            raise InclusiveVIError(f"Cannot use {folder} as the run's folder: {reason}.") from None
    if folder != wanted:
        logger.info(f"{wanted} holds another run, so this one goes to {folder}.")
    return folder


def release(folder: Path) -> None:
    """Undo `claim` for a run that wrote nothing."""
    with suppress(OSError):
        if not (folder / "config.yaml").exists():
            (folder / LAST_CHECKPOINT.parent).rmdir()
            folder.rmdir()


def clear_outdated(folder: Path) -> None:
    """For a resumed run: what a killed writer left, and results that its checkpoint is about to overtake."""
    for file in (
        *(folder / LAST_CHECKPOINT.parent).glob(f".*{PARTIAL}"),
        *(folder / name for name in RESULTS),
    ):
        file.unlink(missing_ok=True)


def write_results(posterior: Posterior, folder: Path) -> None:
    with replacing(folder / "metrics.json") as file:
        file.write_text(json.dumps(posterior.metrics(), indent=2) + "\n", encoding="utf-8")
    with replacing(folder / "summary.csv") as file:
        write_csv(posterior.summary().rename_axis("name"), file, index=True)
    with optional("the further tables"):
        from inclusive_vi.posterior.tables import tables

        for name, frame in tables(posterior).items():
            with replacing(folder / f"{name}.csv") as file:
                write_csv(frame, file)
    with optional("report.html"), replacing(folder / "report.html") as file:
        posterior.report(file)


@contextmanager
def optional(what: str) -> Iterator[None]:
    """For output that must not cost a run its other files. Drawing calls a user's model, and may fail anyhow."""
    try:
        yield
    except Exception as error:
        warn(f"Could not make {what}: {type(error).__name__}: {error}")
