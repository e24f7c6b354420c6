"""What a finished run prints."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import scale_sentence

_MOST_ROWS = 40
_HELD_OUT = {
    "test_error": "error rate {:.3f}",
    "test_rmse": "root mean squared error {:.4g}",
    "test_log_likelihood": "log predictive density {:.3f} a row",
}


def print_results(fit: Fit, folder: Path, has_tensorboard: bool) -> None:
    metrics, parts, notes = fit.metrics(), fit.approximation, fit.dataset.notes
    model, family, objective = (type(part).__name__ for part in (fit.model, parts.family, parts.objective))
    diagnostics = fit.diagnostics()
    verdict = replace(diagnostics, messages=[text for text in diagnostics.messages if text not in notes])
    files = [f"Files:       {folder}"]
    if (folder / "report.html").exists():
        files.append(f"Report:      {folder / 'report.html'}")
    if has_tensorboard:
        files.append(f"TensorBoard: tensorboard --logdir {shlex.quote(str(folder))}")
    step = metrics.get("step_size")
    annealing = [f"The annealing's step size is {step:.2g} sds of the base."] if step else []
    sections = [
        [f"{model} by {objective} with {family}, after {fit.record.updates:,} updates.", *annealing],
        ["Data", *(f"- {note}" for note in notes)] if notes else [],
        _summary(fit, folder),
        [str(verdict)],
        _evidence(metrics) + _held_out(fit, metrics),
        files,
    ]
    print("\n" + "\n\n".join("\n".join(lines) for lines in sections if lines))


def _summary(fit: Fit, folder: Path) -> list[str]:
    summary = fit.summary().rename_axis(None)
    if summary.empty:
        return []
    lines = [summary.head(_MOST_ROWS).to_string(float_format=_figure)]
    if len(summary) > _MOST_ROWS:
        lines.append(f"... and {len(summary) - _MOST_ROWS:,} more in summary.csv")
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
