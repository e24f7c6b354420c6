"""`inclusive-vi predict`, `score` and `contrast`: new rows in, a CSV out, a chunk at a time."""

import csv
import os
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, Literal

from jsonargparse import ArgumentParser

from inclusive_vi import progress
from inclusive_vi.checks.verdict import Diagnostics
from inclusive_vi.cli.console import standard_output
from inclusive_vi.data.reading.sources import is_named_set, locate
from inclusive_vi.data.table import Table
from inclusive_vi.data.writing import write_csv
from inclusive_vi.devices import choose_device
from inclusive_vi.errors import InclusiveVIError, logger, warn
from inclusive_vi.fitted_posterior import Posterior
from inclusive_vi.lightning.flags import assignments, help_text, settable
from inclusive_vi.lightning.settings import PARTS, Settings
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.storage.absent_code import needs_code
from inclusive_vi.storage.files import KEY, read_file, replacing, stored_file
from inclusive_vi.storage.records import from_record

_PREDICT = """\
Predict new rows from a checkpoint or a saved posterior, with the preprocessing of the fit.

  inclusive-vi predict --ckpt_path runs/mine/checkpoints/last.ckpt --data.path new.csv --output out.csv
  inclusive-vi predict --ckpt_path runs/prices --horizon 12 --output forecast.csv"""
_SCORE = """\
Each new row's or series' log evidence, with its error. One far below the others is unlike the training data.

  inclusive-vi score --ckpt_path runs/mine --data.path new.csv --output scores.csv"""
_CONTRAST = """\
How the expected outcome, averaged over a file's rows, changes as one column is set to other values.

  inclusive-vi contrast --ckpt_path runs/mine --data.path my.csv --column arm --values '[placebo, drug]'"""
_OWN_MODELS = """

For a model of your own, add --config with the run's config.yaml, or --model.model my_file.MyModel.
Only the classes are taken from a config."""

_READING = (
    "path",
    "id",
    "where",
    "missing",
    "missing_values",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "sheet",
)
_Options = dict[str, tuple[Any, str]]
_OF_BOTH: _Options = {
    "groups": (Literal["own", "none"], "For a formula: each row's own groups, or none for a typical group."),
    "interval": (float, "The probability between the outer quantiles. By default 0.9."),
}
_OF_CONTRAST: _Options = {
    "column": (str, "The column to set."),
    "values": (str, "Two or more, as in '[0, 1]'. Each of the others is set against the first."),
    "by": (list[str] | str, "Columns within whose values to average."),
    "ratio": (bool, "true for the ratio of the averages, rather than their difference."),
    **_OF_BOTH,
}
_OF_PREDICT: _Options = {
    "of": (Literal["outcome", "mean"], "A new outcome, or its mean: the expected outcome, with no noise."),
    **_OF_BOTH,
    "draws": (int, "How many draws of each row's outcome to add; with per-row latents, of those."),
    "correct": (
        Literal["auto", "none", "importance", "imh", "hmc"],
        "Per-row latents and series: auto gives each the cheapest correction that passes its checks.",
    ),
    "proposals": (int, "Per-row latents: proposals for each row."),
    "horizon": (int, "Time series: how many steps to forecast. It needs no new data."),
}
_COMMANDS = {"predict": (_PREDICT, _OF_PREDICT), "score": (_SCORE, {}), "contrast": (_CONTRAST, _OF_CONTRAST)}
_FIXED = {f"data.{name}": "The checkpoint holds it; leave it out." for name in Table.__dataclass_fields__}


def _parser(command: str = "predict") -> ArgumentParser:
    parser = ArgumentParser(prog=f"inclusive-vi {command}", exit_on_error=False)
    parser.add_argument(
        "--ckpt_path", type=str | None, help="A checkpoint, a run's folder or a saved posterior."
    )
    parser.add_argument(
        "--output", type=str | None, help="The CSV file to write. By default standard output."
    )
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda, cuda:1 or auto.")
    for name, (kind, text) in _COMMANDS[command][1].items():
        parser.add_argument(f"--{name}", type=kind | None, help=text)
    parser.add_class_arguments(Table, "data", skip=set(Table.__dataclass_fields__) - set(_READING))
    return parser


def predict(words: list[str], command: str = "predict") -> None:
    parser, (introduction, flags) = _parser(command), _COMMANDS[command]
    if not words or {"-h", "--help"} & set(words):
        print(help_text(introduction + _OWN_MODELS, parser))
        return
    settings, classes, flagged_parts = Settings(settable(parser), _FIXED), Settings(), {}
    for key, value in sorted(assignments(words), key=lambda pair: pair[0] != "config"):
        if key == "config":
            classes.read(value)
        elif (part := ".".join(key.split(".")[:2])) in PARTS:
            classes.set(key, value)
            flagged_parts[part] = key
        else:
            settings.set(key, value)
    config = parser.parse_object(settings.tree())
    if config.ckpt_path is None:
        raise InclusiveVIError(
            f"{command} needs --ckpt_path: a checkpoint, a run's folder or a saved posterior."
        )
    checkpoint, table = stored_file(config.ckpt_path), Table(**config.data.as_dict())
    record = read_file(checkpoint)[KEY]
    output = None if config.output in (None, "-") else Path(config.output).expanduser()
    _protect(output, checkpoint, table.path)
    own = classes.own_parts()
    for part, key in flagged_parts.items():
        if part.rpartition(".")[2] not in own:
            warn(
                f"--{key} is not used: only classes of your own are named here. The checkpoint holds the rest."
            )
    posterior = from_record(record, device=choose_device(config.device), **own)
    if isinstance(posterior.model, LogDensity) and record["model"] is not None:
        raise needs_code("model")
    options = {name: config[name] for name in flags if config[name] is not None}
    if table.path is None and not (command == "predict" and "horizon" in posterior.usual_options):
        raise InclusiveVIError(f"{command} needs new rows. Set --data.path to their file.")
    if posterior.results:
        _warn_of(posterior.diagnostics(), "auto" if command == "score" else options.get("correct"))
    if command == "predict":
        chunks: Iterable[Any] = Posterior._of(posterior).predict_chunks(
            None if table.path is None else table, **options
        )
    elif command == "score":
        chunks = posterior.score_chunks(table)
    elif {"column", "values"} <= options.keys():
        # As text, since YAML would read no as False, and 1.10 as 1.1.
        options["values"] = next(csv.reader([options["values"].strip("[]() ")], skipinitialspace=True))
        chunks = [Posterior._of(posterior).contrast(data=table, **options).reset_index()]
    else:
        raise InclusiveVIError("contrast needs --column and --values, as in --column dose --values '[0, 1]'.")
    if output is None:
        with standard_output(encoding="utf-8"):  # the same CSV as --output gets
            rows, flagged, served = _write(chunks, sys.stdout)
    else:
        with replacing(output) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
            rows, flagged, served = _write(chunks, stream)
        logger.info(f"Wrote {rows:,} rows to {output}.")
    if served:
        counts = ", ".join(f"{rung} {count:,}" for rung, count in served.most_common())
        logger.info(f"Rows by correction: {counts}.{'' if flagged else ' None is flagged.'}")
    if flagged:
        advice = "" if served else " Try --correct auto."
        warn(f"{flagged:,} of the {rows:,} rows are flagged: their results are not to be trusted.{advice}")


def _warn_of(diagnostics: Diagnostics, correct: str | None) -> None:
    if not (diagnostics.trusted or diagnostics.trusted_with):
        warn("This fit was not trusted, so neither should its predictions be. Its report says why.")
    elif not diagnostics.trusted and correct not in ("auto", diagnostics.trusted_with):
        warn("This fit is trusted only with correction. Add --correct auto.")
    if diagnostics.prior_conflict:
        warn(diagnostics.prior_conflict)


def _protect(output: Path | None, checkpoint: Path, data: Any) -> None:
    inputs = [checkpoint] if data is None or is_named_set(data) else [checkpoint, locate(str(data))]
    if output is None:
        return
    if output.exists() and any(os.path.samefile(output, file) for file in inputs):
        raise InclusiveVIError(f"--output {output} is one of the inputs. Name another file.")
    if output.suffix.lower() in (".xlsx", ".parquet", ".npy", ".gz", ".tsv", ".json"):
        raise InclusiveVIError(f"predict writes plain CSV, which {output} does not promise. End it in .csv.")


def _write(chunks: Iterable[Any], stream: IO[str]) -> tuple[int, int, Counter[str]]:
    """It returns how many rows there were, how many of them are flagged, and how many each rung served."""
    rows, flagged, served, columns = 0, 0, Counter[str](), None
    with progress.watching(False if stream.isatty() else None):  # not between the rows on a terminal
        for chunk in chunks:
            first = columns is None
            columns = chunk.columns if columns is None else columns
            write_csv(
                chunk if chunk.columns.equals(columns) else chunk.reindex(columns=columns),
                stream,
                append=not first,
            )
            rows += len(chunk)
            # A user's id column may have one of these names.
            if "flagged" in columns and {"reliability", "correction"} & set(columns):
                flagged += int(chunk["flagged"].sum())
                served.update(chunk.get("correction", ()))
    return rows, flagged, served
