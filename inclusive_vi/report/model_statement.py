"""The likelihood and the priors: as the model states them, or else its own description or code."""

import inspect
import textwrap
from contextlib import suppress

from inclusive_vi.modelling.model import LogDensity, Model, still_holds
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.original_units import has_original_units, scale_sentence
from inclusive_vi.report.markup import Html, join, section, table, tag

_METHODS = ("log_prior", "log_row_prior", "predictive", "log_likelihood")
_PRIORS_SHOWN = 12


def outcome_name(fit: Fit) -> str:
    """What the table or the formula calls the observation."""
    column = getattr(fit.dataset.layout, "target_column", None) if fit.model.observed == "y" else None
    return fit.target.schema.labels.get("outcome", [column or fit.model.observed])[0]


def model_section(fit: Fit) -> Html:
    model = fit.model
    if isinstance(model, LogDensity) or not fit.target.has_likelihood:
        return Html()
    statement = model._statement(fit.target.schema) if still_holds(model, "_statement") else None
    if statement is None:
        own = not type(model).__module__.startswith("inclusive_vi.")
        return section("The model", _code(model) if own else _description(model), _settings(model))
    priors = table(["Unknown", "Prior"], statement.priors.items(), "priors")
    if len(statement.priors) > _PRIORS_SHOWN:
        priors = tag("details", tag("summary", f"The {len(statement.priors):,} priors"), priors)
    scale = f"These priors are not in the table's own units. {scale_sentence(fit)}"
    return section(
        "The model",
        tag("p", "Likelihood: ", tag("span", statement.likelihood, class_="formula")),
        priors,
        tag("p", scale, class_="quiet") if has_original_units(fit) else Html(),
    )


def _description(model: Model) -> Html:
    """A ready-made model's docstring opens with its likelihood and priors."""
    text = (inspect.getdoc(model) or "").partition("Args:")[0].replace("`", "")
    return join(*(tag("p", paragraph) for paragraph in text.strip().split("\n\n")))


def _code(model: Model) -> Html:
    sources = []
    for name in filter(model.defines, _METHODS):
        with suppress(OSError, TypeError):
            sources.append(textwrap.dedent(inspect.getsource(getattr(model, name))))
    if not sources:
        return tag("p", f"The source of {type(model).__name__} could not be found.", class_="quiet")
    return join(
        tag("p", "The priors and the likelihood, as the code has them:"), tag("pre", "\n".join(sources))
    )


def _settings(model: Model) -> Html:
    args, kwargs = model._given
    with suppress(TypeError):
        bound = inspect.signature(type(model).__init__).bind(model, *args, **kwargs)
        bound.apply_defaults()
        plain = [
            f"{name}={value}" for name, value in bound.arguments.items() if isinstance(value, int | float)
        ]
        if plain:
            return tag("p", f"Settings: {', '.join(plain)}.", class_="quiet")
    return Html()
