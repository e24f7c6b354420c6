"""The log evidence between its bounds."""

import math

from matplotlib.figure import Figure

from inclusive_vi.estimators.evidence import Evidence
from inclusive_vi.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, canvas, tidy
from inclusive_vi.report.markup import Html, image, join, number, section, tag

_MEANING = (
    "The log evidence scores how well the model explains the data, with a built-in penalty for complexity. "
    "It means little alone: compare it between models of the same rows. Higher is better, and a lead of 3 or "
    "more is strong. It depends on the priors even where the estimates do not: a prior ten times as wide costs a "
    "model about 2.3. So a Bayes factor under default priors, which are wide, favours the smaller model."
)


def evidence_section(evidence: Evidence) -> Html:
    if not (math.isfinite(evidence.estimate) or math.isfinite(evidence.lower)):
        return Html()
    figure = image(_figure(evidence), "The log evidence between its lower and upper bounds")
    return section("Evidence for the model", tag("p", _MEANING), tag("p", _finding(evidence)), figure)


def _finding(evidence: Evidence) -> Html:
    error = max(evidence.standard_error, 0.01) if math.isfinite(evidence.standard_error) else 0.1
    if evidence.reliable:
        value = f"{number(evidence.estimate, error)} ± {number(evidence.standard_error, error)}"
        finding = join("Here it is ", tag("strong", value), ". ")
    else:
        finding = tag("span", "The estimate is unreliable for this fit. ", class_="caution")
    if evidence.upper_supported:
        return join(
            finding, "The true value lies between the bounds, which close in as the approximation improves."
        )
    return join(finding, "The upper bound could not be estimated well, so only the lower one holds.")


def _figure(evidence: Evidence) -> Figure:
    marks = [
        ("lower bound (ELBO)", evidence.lower, evidence.lower_error, BLUE, True),
        ("estimate", evidence.estimate, evidence.standard_error, ORANGE, evidence.reliable),
        ("upper bound (CUBO)", evidence.upper, evidence.upper_error, BLUE, evidence.upper_supported),
    ]
    marks = [mark for mark in marks if math.isfinite(mark[1])]
    figure = canvas(1.45)
    axes = tidy(figure.add_subplot())
    if evidence.upper_supported and math.isfinite(evidence.upper - evidence.lower):
        axes.axvspan(evidence.lower, evidence.upper, color=PALE_BLUE, alpha=0.45, linewidth=0)
    for place, (_, value, error, colour, holds) in enumerate(marks):
        reach = 2 * error if math.isfinite(error) else 0.0
        axes.errorbar(value, place, xerr=reach, fmt="o" if holds else "x", color=colour if holds else GREY)
    labels = [f"{name}{'' if holds else ', unreliable'}: {value:z,.2f}" for name, value, _, _, holds in marks]
    axes.set_yticks(range(len(marks)), labels)
    axes.set_ylim(len(marks) - 0.4, -0.6)
    axes.locator_params(axis="x", nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_xlabel("log evidence (bars are two standard errors)")
    return figure
