"""`inclusive-vi [fit]`: parse, run and print the results."""

import shlex
import sys

from inclusive_vi.cli.results import print_results
from inclusive_vi.data.reading.columns import listed
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.lightning.callbacks import Stopped
from inclusive_vi.lightning.command_line import InferenceCLI
from inclusive_vi.lightning.run import Run, quiet_lightning
from inclusive_vi.storage.files import stored_file


def fit(words: list[str]) -> None:
    with quiet_lightning():
        run = InferenceCLI(words).run
    try:
        posterior = run.fit()
    except Stopped as stop:
        if run.settings.enable_checkpointing and run.trainer.is_global_zero:
            config, checkpoint = str(run.folder / "config.yaml"), str(stored_file(run.folder))
            resume = shlex.join([*program(), "--config", config, "--ckpt_path", checkpoint])
            stop.args = (f"{stop} To go on from there:\n  {resume}",)
        raise
    except InclusiveVIError as error:
        error.args = _in_flags(error, run).args
        raise
    if posterior is not None:
        print_results(posterior.fitted, run, program())


def _in_flags(error: InclusiveVIError, run: Run) -> InclusiveVIError:
    """A model asks for tensors by name, which on the command line come from a table and its target."""
    if "class_path" in (run.config or {})["data"] or run.request.data.draw:  # these name their own
        return error
    if str(error).startswith("The model needs '") and run.request.data.path is None:
        return InclusiveVIError("This model needs a table: add --data.path my.csv --data.target COLUMN.")
    if str(error).startswith("The model needs 'y'") and (layout := run.request.dataset.layout) is not None:
        return InclusiveVIError(
            f"Name the column to predict with --data.target: one of {listed(layout.inputs)}."
        )
    return error


def program() -> list[str]:
    return ["python", sys.argv[0]] if sys.argv[0].endswith("train.py") else ["inclusive-vi"]
