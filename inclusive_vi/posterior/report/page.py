"""report.html: one page that needs no other file, no network and no script."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from importlib import resources
from typing import TYPE_CHECKING, Any

import torch

from inclusive_vi.data.columns import counted
from inclusive_vi.data.series import Series
from inclusive_vi.models.model import LogDensity
from inclusive_vi.posterior.files import replacing
from inclusive_vi.posterior.picture_plots import picture_figure
from inclusive_vi.posterior.report.calibration import held_out_section
from inclusive_vi.posterior.report.checks import checks_section, verdict_box
from inclusive_vi.posterior.report.estimates import estimate_sections
from inclusive_vi.posterior.report.markup import Html, image, join, section, tag
from inclusive_vi.posterior.report.progress import training_section
from inclusive_vi.posterior.report.sandwich import evidence_section

if TYPE_CHECKING:
    from inclusive_vi.posterior.posterior import Posterior

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
    '<link rel="icon" href="data:,">'
)


@torch.no_grad()
def write_report(
    posterior: Posterior, path: str | os.PathLike[str], extra_metrics: Mapping[str, Any] | None = None
) -> None:
    """`extra_metrics` are what a run adds to `metrics.json`, such as "test_error"."""
    metrics = posterior.metrics() | dict(extra_metrics or {})
    title = _title(posterior)
    body = [
        tag("h1", title),
        tag("p", _description(posterior), class_="quiet"),
        verdict_box(posterior),
        *estimate_sections(posterior),
        _pictures_section(posterior),
        held_out_section(posterior, metrics),
        evidence_section(posterior.evidence()),
        training_section(posterior),
        checks_section(posterior, metrics),
    ]
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    page = tag(
        "html", tag("head", _HEAD, tag("title", title), tag("style", style)), tag("body", *body), lang="en"
    )
    with replacing(path) as partial:
        partial.write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")


def _title(posterior: Posterior) -> str:
    if isinstance(posterior.model, LogDensity):  # a bare function, or a model whose code was not loaded
        return "Fitted posterior"
    first, *rest = re.split(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", type(posterior.model).__name__)
    model = " ".join([first, *(word if word.isupper() else word.lower() for word in rest)])
    target = getattr(posterior.dataset.layout, "target_column", None)
    return f"{model} for “{target}”" if target and posterior.model.observed == "y" else model


def _description(posterior: Posterior) -> str:
    parts, rows, test = posterior.approximation, posterior.target.schema.rows, posterior.dataset.test
    data = f" to {counted(rows, 'row')}" if rows else ""
    if posterior.target.structure == "sequential" or isinstance(posterior.dataset.layout, Series):
        data = f" to {rows:,} series of {posterior.target.schema.shape('y')[0]:,} steps"
    if test is not None and test.count:
        data += f", with {test.count:,} more held out,"
    method = f"{type(parts.objective).__name__} with {type(parts.family).__name__}"
    return f"Fitted{data} by inclusive_vi ({method}, seed {posterior.seed})."


def _pictures_section(posterior: Posterior) -> Html:
    images = [image(picture_figure(picture), picture.title) for picture in posterior.pictures()]
    return section("What the model sees", join(*images)) if images else Html()
