"""What a finished run prints."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from inclusive_vi.lightning.run import Run
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import scale_sentence
from inclusive_vi.report.plots import for_reading, leading_rows

_MOST_ROWS, _MOST_NOTES = 12, 3
_COLUMNS = ["mean", "sd", "q05", "q50", "q95"]
_HELD_OUT = {
    "test_error": "error rate {:.3f}",
    "test_rmse": "root mean squared error {:.4g}",
    "test_log_likelihood": "log predictive density {:.3f} a row",
}


def print_results(fit: Fit, run: Run, program: list[str]) -> None:
    """The verdict and the next command come last, where a terminal leaves them in view."""
    metrics, parts, folder, data_notes = fit.metrics(), fit.approximation, run.folder, fit.dataset.notes
    model, family, objective = (type(part).__name__ for part in (fit.model, parts.family, parts.objective))
    diagnostics = fit.diagnostics()
    notes = [text for text in diagnostics.notes if text not in data_notes]
    if len(notes) > _MOST_NOTES + 1:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more are in the report and metrics.json."]
    problems = [text for text in diagnostics.messages if text not in (*diagnostics.notes, *data_notes)]
    files = [f"Files:       {folder}"]
    if (folder / "report.html").exists():
        files.append(f"Report:      {folder / 'report.html'}")
    if run.settings.logger is True:
        files.append(f"TensorBoard: tensorboard --logdir {shlex.quote(str(folder))}")
    step = metrics.get("step_size")
    annealing = [f"The annealing's step size is {step:.2g} sds of the base."] if step else []
    sections = [
        [f"{model} by {objective} with {family}, after {fit.record.updates:,} updates.", *annealing],
        _listed("Data", data_notes),
        _summary(fit, folder),
        _evidence(metrics) + _held_out(fit, metrics),
        _listed("Notes", notes),
        files,
        [str(replace(diagnostics, messages=problems))],
        _next_command(fit, run, program),
    ]
    print("\n" + "\n\n".join("\n".join(lines) for lines in sections if lines))


def _listed(title: str, notes: list[str]) -> list[str]:
    return [title, *(f"- {note}" for note in notes)] if notes else []


def _next_command(fit: Fit, run: Run, program: list[str]) -> list[str]:
    diagnostics, folder, options = fit.diagnostics(), str(run.folder), fit.usual_options
    config = ["--config", str(run.folder / "config.yaml")]
    if not (diagnostics.trusted or diagnostics.trusted_with):
        return ["Next, change what is advised above, and fit again:", f"  {shlex.join([*program, *config])}"]
    if not run.settings.enable_checkpointing:
        return []
    if not (options or fit.model.defines("predictive")):
        return ["Next, for draws in Python:", f"  ivi.load({folder!r}).sample(1000)"]
    words = [*program, "predict", "--ckpt_path", folder, *config]  # which names any classes of the user's own
    words += [] if "horizon" in options else ["--data.path", "NEW.csv"]
    words += [word for name, value in options.items() for word in (f"--{name}", str(value))]
    return ["Next, to predict:", f"  {shlex.join([*words, '--output', 'predictions.csv'])}"]


def _summary(fit: Fit, folder: Path) -> list[str]:
    summary = for_reading(fit, fit.estimates())
    if summary.empty:
        return []
    lines = [leading_rows(summary, _MOST_ROWS)[_COLUMNS].rename_axis(None).to_string(float_format=_figure)]
    if len(summary) > _MOST_ROWS:
        lines.append(
            f"... and {len(summary) - _MOST_ROWS:,} more in summary.csv. Those shown are furthest from zero."
        )
    if sentence := scale_sentence(fit):
        lines.append(sentence)
    if (folder / "summary_original_units.csv").exists():
        lines.append("summary_original_units.csv has them in the table's own units.")
    return lines


def _figure(value: float) -> str:
    return f"{value:.3f}" if 0.01 <= abs(value) < 1e6 or value == 0 else f"{value:.2g}"


def _evidence(metrics: dict[str, Any]) -> list[str]:
    if metrics["log_evidence"] is None:
        return []
    line = f"Log evidence {metrics['log_evidence']:.2f}"
    if metrics["log_evidence_error"] is not None:
        line += f" +/- {metrics['log_evidence_error']:.2g}"
    if not metrics["log_evidence_reliable"]:
        line += " (not reliable)"
    if metrics["elbo"] is not None:
        line += f"; ELBO {metrics['elbo']:.2f}"
    if metrics["cubo"] is not None:
        line += f"; CUBO {metrics['cubo']:.2f}{'' if metrics['cubo_supported'] else ' (not a safe bound)'}"
    return [line]


def _held_out(fit: Fit, metrics: dict[str, Any]) -> list[str]:
    figures = [
        form.format(metrics[name]) for name, form in _HELD_OUT.items() if metrics.get(name) is not None
    ]
    test = fit.dataset.test
    return [f"On {test.count:,} held-out rows: {', '.join(figures)}"] if figures and test else []
