"""report.html: one page that needs no other file, no network and no script."""

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from importlib import resources
from typing import Any

import torch

from inclusive_vi.data.preprocessing.series import Series
from inclusive_vi.data.reading.columns import counted
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.models.regression.formula.model import Formula
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.report.calibration import held_out_section
from inclusive_vi.report.effects import effects
from inclusive_vi.report.encoder import encoder_sections
from inclusive_vi.report.estimates import Summaries, estimates_section, range_sections
from inclusive_vi.report.leave_one_out import leave_one_out_content
from inclusive_vi.report.markup import Html, image, join, section, tag
from inclusive_vi.report.model_statement import model_section
from inclusive_vi.report.picture_plots import picture_figure
from inclusive_vi.report.predictive_check import predictive_check
from inclusive_vi.report.sandwich import evidence_section
from inclusive_vi.report.training_curves import training_section
from inclusive_vi.report.verdict import checks_section, verdict_box
from inclusive_vi.storage.files import replacing
from inclusive_vi.structures.shared import SharedFit

_NAMES = ("Bayesian", "Cox", "Gaussian", "Markov", "Poisson")
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
    '<link rel="icon" href="data:,">'
)


@torch.no_grad()
def write_report(
    fit: Fit, path: str | os.PathLike[str], extra_metrics: Mapping[str, Any] | None = None
) -> None:
    """`extra_metrics` are what a run adds to `metrics.json`, such as "test_error"."""
    metrics = fit.metrics() | dict(extra_metrics or {})
    title, summaries = _title(fit), Summaries.of(fit)
    body = [
        tag("h1", title),
        tag("p", _description(fit), class_="quiet"),
        verdict_box(fit),
        model_section(fit),
        _encoder_sections(fit),
        estimates_section(fit, summaries),
        _if_possible("Each column's effect", partial(effects, summary=summaries.fitted), fit),
        _if_possible("Does the model reproduce the data?", predictive_check, fit),
        *range_sections(fit, summaries),
        _pictures_section(fit),
        held_out_section(fit, metrics),
        _if_possible("Leaving one row out", leave_one_out_content, fit),
        evidence_section(fit.evidence()),
        training_section(fit),
        checks_section(fit, metrics),
    ]
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    page = tag(
        "html", tag("head", _HEAD, tag("title", title), tag("style", style)), tag("body", *body), lang="en"
    )
    with replacing(path) as file:
        file.write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")


def _if_possible(title: str, content: Callable[[SharedFit], Html], fit: Fit) -> Html:
    """A user's `predictive` is put to uses here that the fit did not try, which must not cost the page."""
    predicts = fit.model.defines("predictive") and fit.model.observed in fit.target.schema.shapes
    if not (predicts and isinstance(fit, SharedFit)):  # a row redrawn from its own latents would always agree
        return Html()
    if not fit.has_data:
        return section(
            title, tag("p", "This needs the training rows: ivi.load(path, data=...).", class_="quiet")
        )
    try:
        made = content(fit)
    except Exception as error:
        made = _failure(error)
    return section(title, made) if made else Html()


def _encoder_sections(fit: Fit) -> Html:
    try:
        return encoder_sections(fit.review)
    except Exception as error:  # as in a user's `simulate`
        return section("Calibration", _failure(error))


def _failure(error: Exception) -> Html:
    return tag("p", f"This could not be made. {type(error).__name__}: {error}", class_="caution")


def _title(fit: Fit) -> str:
    if isinstance(fit.model, LogDensity):  # a bare function, or a model whose code was not loaded
        return "Fitted posterior"
    if isinstance(fit.model, Formula):
        return fit.model.formula
    first, *rest = re.split(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", type(fit.model).__name__)
    model = " ".join([first, *(word if word.isupper() or word in _NAMES else word.lower() for word in rest)])
    target = getattr(fit.dataset.layout, "target_column", None)
    return f"{model} for “{target}”" if target and fit.model.observed == "y" else model


def _description(fit: Fit) -> str:
    parts, rows, test = fit.approximation, fit.target.schema.rows, fit.dataset.test
    data = f" to {counted(rows, 'row')}" if rows else ""
    if "step" in fit.draw_axes() or isinstance(fit.dataset.layout, Series):
        data = f" to {rows:,} series of {fit.target.schema.shape('y')[0]:,} steps"
    if test is not None and test.count:
        data += f", with {test.count:,} more held out,"
    method = f"{type(parts.objective).__name__} with {type(parts.family).__name__}"
    return f"Fitted{data} by inclusive_vi ({method}, seed {fit.seed})."


def _pictures_section(fit: Fit) -> Html:
    images = [image(picture_figure(picture), picture.title) for picture in fit.pictures()]
    return section("What the model sees", join(*images)) if images else Html()
