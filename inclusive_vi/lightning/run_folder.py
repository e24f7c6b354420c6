"""A run's folder: choosing one that holds no other run, and writing the results into it."""

import glob
import itertools
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from inclusive_vi.data.writing import write_csv
from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.modelling.pictures import Picture
from inclusive_vi.posterior.original_units import has_original_units
from inclusive_vi.report.draws_table import draws_table
from inclusive_vi.storage.files import LAST_CHECKPOINT, PARTIAL, replacing
from inclusive_vi.training.launch import slurm_job

RESULTS = (
    "summary.csv",
    "summary_original_units.csv",
    "draws.csv",
    "draws_original_units.csv",
    "metrics.json",
    "report.html",
)
_JOB = LAST_CHECKPOINT.with_name("slurm_job.json")


def holds_a_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("config.yaml", LAST_CHECKPOINT.parent, *RESULTS))


def _candidates(wanted: Path) -> Iterator[Path]:
    named = wanted if wanted.name not in ("", "..") else wanted / "run"
    yield wanted
    yield from (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))


def claim(wanted: Path) -> Path:
    """That folder, or the first free one of NAME-2, NAME-3 and so on."""
    for folder in _candidates(wanted):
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
    return folder


def note_job(folder: Path, fit: str) -> None:
    """Say which SLURM job, if any, has this folder, for which of its fits, and since which restart."""
    if job := slurm_job():
        with replacing(folder / _JOB) as file:
            file.write_text(json.dumps({"job": job[0], "fit": fit, "restarts": job[1]}), encoding="utf-8")


def before_requeue(wanted: Path, fit: str) -> Path | None:
    """The folder that this fit had before its SLURM job was requeued, if it was."""
    job, restarts = slurm_job() or ("", 0)
    if not restarts:
        return None
    second = next(itertools.islice(_candidates(wanted), 1, None))
    siblings = second.parent.glob(
        f"{glob.escape(second.name.removesuffix('2'))}*"
    )  # some may have been deleted
    for folder in (wanted, *sorted(siblings, key=lambda path: (len(path.name), path.name))):
        with suppress(OSError, ValueError, KeyError, TypeError):
            noted = json.loads((folder / _JOB).read_text(encoding="utf-8"))
            if (noted["job"], noted["fit"]) == (job, fit) and noted["restarts"] < restarts:
                return folder
    return None


def release(folder: Path, existed: bool) -> None:
    """Undo as much of `claim` as the run did not use."""
    with suppress(OSError):  # only empty folders go
        if not (folder / "config.yaml").exists():
            (folder / _JOB).unlink(missing_ok=True)
        (folder / LAST_CHECKPOINT.parent).rmdir()
        if not existed:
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
    _write_table(posterior.summary().rename_axis("name").reset_index(), folder / "summary.csv")
    with optional("the summary in original units"):
        if has_original_units(posterior.fitted):
            original = posterior.summary(original_units=True).rename_axis("name").reset_index()
            _write_table(original, folder / "summary_original_units.csv")
    with optional("draws.csv"):
        _write_table(draws_table(posterior.fitted), folder / "draws.csv")
        if has_original_units(posterior.fitted):
            _write_table(
                draws_table(posterior.fitted, original_units=True), folder / "draws_original_units.csv"
            )
    with optional("report.html"):
        posterior.report(folder / "report.html")


def write_pictures(pictures: list[Picture], folder: Path, resumed: bool) -> dict[str, bytes]:
    """Each as a PNG file and, if it has one, a table. It returns the images by name."""
    images = {}
    for picture in pictures:
        from inclusive_vi.report.picture_plots import picture_table

        stem = _picture_stem(picture.name, folder, resumed)
        if stem != picture.name:
            warn(f"{folder} holds other files called {picture.name}, so that picture goes to {stem}.png.")
        images[picture.name] = as_png(picture)
        with replacing(folder / f"{stem}.png") as file:
            file.write_bytes(images[picture.name])
        if (table := picture_table(picture)) is not None:
            _write_table(table, folder / f"{stem}.csv")
    return images


def _picture_stem(name: str, folder: Path, resumed: bool) -> str:
    """NAME, NAME-2 and so on: a volatility.csv in the folder may be the user's own, or the run's data."""
    earlier = None
    for stem in itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2))):
        if (folder / f"{stem}.png").exists():
            earlier = stem if resumed else None
        elif not (folder / f"{stem}.csv").exists():
            break
    return earlier or stem


def as_png(picture: Picture) -> bytes:
    from inclusive_vi.report.picture_plots import picture_figure  # matplotlib is slow to import

    return picture_figure(picture).as_png()


def _write_table(frame: Any, path: Path) -> None:
    with replacing(path) as file, file.open("w", encoding="utf-8", newline="") as stream:
        write_csv(frame, stream)


@contextmanager
def optional(what: str) -> Iterator[None]:
    """For output that must not cost a run its other files. Drawing may fail in a user's model."""
    try:
        yield
    except Exception as error:
        warn(f"Could not make {what}: {type(error).__name__}: {error}")
