"""The verdict in plain words, and the figures behind it."""

from collections.abc import Mapping
from typing import Any

from inclusive_vi.estimators.evidence import PARETO_LIMIT
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.report.markup import Html, bullets, join, section, table, tag

_TRUSTED = (
    "The calculation passed every check, so the numbers below are what this model makes of this data. "
    "The checks cannot tell whether the model suits your question."
)
_UNTRUSTED = (
    "A check of the calculation failed, so the estimates and ranges below may be wrong. "
    "Do not rely on them until a new fit passes."
)
_IF_CORRECTED = (
    "The encoder's own answers are too rough to rely on. Predict with correct='auto', and leave out the few "
    "rows that it flags."
)
_CORRECTIONS = {
    "imh": "independent Metropolis",
    "mixture": "independent Metropolis from a mixture",
    "hmc": "Hamiltonian Monte Carlo",
    "importance": "importance sampling",
    "metropolis": "Metropolis moves",
    "csmc": "conditional SMC",
}

#: By key of `metrics.json`: a name, a format and what the figure means.
_FIGURES = {
    "pareto_k": (
        "Pareto k-hat",
        ".2f",
        f"How well the approximation covers the answer. Under 0.5 is good; over {PARETO_LIMIT} it is a poor "
        "guide without correction.",
    ),
    "acceptance": ("Acceptance", ".0%", "The share of the approximation's draws that pass the exact test."),
    "ess": ("Effective draws", ",.0f", "How many independent draws the least certain mean is worth."),
    "r_hat": ("R-hat", ".3f", "Whether separate chains agree. 1 is full agreement."),
    "divergences": ("Divergences", ".2%", "Steps that broke down in a narrow region. It should be near 0."),
    "reliability": ("Reliability", ".2f", "How well the encoder answers a typical row. 1 is exact."),
    "flagged_share": ("Flagged rows", ".1%", "Training rows for which the encoder's answer is poor."),
    "modes": ("Modes", "d", "How many separate good explanations turned up from different starts."),
}


def verdict_box(fit: Fit) -> Html:
    """Problems go into the box, and notes below it."""
    diagnostics = fit.diagnostics()
    trusted = diagnostics.trusted
    notes = diagnostics.notes
    box = tag(
        "div",
        tag("h2", diagnostics.verdict),
        tag("p", _TRUSTED if trusted else _IF_CORRECTED if diagnostics.trusted_with else _UNTRUSTED),
        _messages([text for text in diagnostics.messages if text not in notes], most=10),
        class_="verdict trusted" if trusted else "verdict untrusted",
    )
    box = join(box, _messages(notes, most=5))
    if diagnostics.prior_conflict is None:
        return box
    title, _, rest = diagnostics.prior_conflict.partition(": it")
    return join(tag("div", tag("h2", f"{title}."), tag("p", f"It{rest}"), class_="verdict conflict"), box)


def _messages(messages: list[str], most: int) -> Html:
    if len(messages) <= most + 1:
        return bullets(messages)
    rest = tag("details", tag("summary", f"{len(messages) - most} more notes"), bullets(messages[most:]))
    return tag("div", bullets(messages[:most]), rest)


def checks_section(fit: Fit, metrics: Mapping[str, Any]) -> Html:
    correction = fit.diagnostics().correction
    rows = [
        ("Correction", _CORRECTIONS.get(correction, correction), "How the approximation's error was removed.")
    ]
    rows += [
        (name, format(metrics[key], style), fit.meanings.get(key, meaning))
        for key, (name, style, meaning) in _FIGURES.items()
        if metrics.get(key) is not None
    ]
    skipped = [
        (name.replace("_", " ").capitalize(), "not checked", f"{reason[0].upper()}{reason[1:]}.")
        for name, reason in fit.diagnostics().not_checked.items()
    ]
    every = [
        (key, f"{value:.6g}" if isinstance(value, float) else value)
        for key, value in metrics.items()
        if isinstance(value, int | float | str) and key != "prior_conflict"
    ]
    return section(
        "The checks",
        table(["Check", "Result", "Meaning"], rows + skipped, "explained"),
        tag("details", tag("summary", "Every recorded figure"), table(["Name", "Value"], every)),
    )
