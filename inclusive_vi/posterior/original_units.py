"""Which scale a regression's coefficients are on, and the same coefficients in the table's own units."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from inclusive_vi.data.preprocessing.layout import Layout
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.estimators.mixing import mean_and_error
from inclusive_vi.modelling.latent import Latent, Space
from inclusive_vi.models.regression.generalised_linear import Regression, feature_names
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.summary import summarise_chains

if TYPE_CHECKING:
    import pandas as pd


_NOISE_SCALE = "sigma"  # the one latent, beside the coefficients, that is in the target's units


def _rescales_features(layout: Layout | None) -> bool:
    return layout is not None and layout.feature_scale is not None and len(layout.feature_scale) > 0


def _rescales_target(layout: Layout | None) -> bool:
    return layout is not None and (layout.target_centre, layout.target_scale) != (0.0, 1.0)


def has_original_units(fit: Fit) -> bool:
    """Whether `summary(original_units=True)` works, and differs from `summary()`."""
    layout = fit.dataset.layout
    return isinstance(fit.model, Regression) and (_rescales_features(layout) or _rescales_target(layout))


def scale_sentence(fit: Fit, *, original_units: bool = False) -> str:
    """What scale the summary is on. Empty for a model that has no coefficients and saw its data as given."""
    layout, regression = fit.dataset.layout, isinstance(fit.model, Regression)
    features, target = _rescales_features(layout), _rescales_target(layout)
    threshold = getattr(layout, "binarise", None)
    unscaled = "Coefficients are per unit of each column as given"
    if threshold is not None:
        unscaled = f"Coefficients are for a column being above {threshold:g} rather than not"
    if not (features or target):
        return f"{unscaled}." if regression else ""
    if original_units and threshold is not None:
        return f"{unscaled}, in the target's own units."
    if original_units:
        return (
            "Coefficients are in original units: per unit of each column, or for a category against its "
            "baseline. The intercept is for a row of zeros. Scales of priors stay as they were fitted."
        )
    divisor = getattr(layout, "divide_by", None)
    if not regression:
        changes = [f"each feature {f'divided by {divisor:g}' if divisor else 'standardised'}"] * features
        changes += ["the target standardised"] * target
        return f"The model saw {' and '.join(changes)}, so its unknowns are on that scale."
    if not features:
        sentence = unscaled
    elif divisor:
        sentence = f"Coefficients are per {divisor:g} units of each column"
    else:
        sentence = "Coefficients are on the standardised scale: per standard deviation of each column"
    return sentence + (", and in standard deviations of the target." if target else ".")


def _converts(fit: Fit) -> bool:
    """Whether there is anything to convert. It is an error if there is and that cannot be done."""
    layout = fit.dataset.layout
    if (_rescales_features(layout) or _rescales_target(layout)) and not has_original_units(fit):
        raise InclusiveVIError(
            f"original_units is for the ready-made regressions, not {type(fit.model).__name__}. Fit it to a "
            "Table with standardise=False, or convert posterior.sample() yourself."
        )
    return has_original_units(fit)


def _coefficients(fit: Fit, draws: Tensor) -> tuple[list[str], Tensor]:
    """The intercept and the slopes as fitted, with their names. `draws` are (steps, chains, size)."""
    space = fit.target.shared_space
    intercept, slopes = cast(Regression, fit.model).coefficients(space.constrain(draws))
    if intercept is None:
        intercept = slopes.new_zeros(slopes.shape[:-1])
    fitted = torch.cat([intercept[..., None], slopes], -1)
    spare_names = ["intercept", *(f"slope[{name}]" for name in feature_names(fit.target.schema))]
    return _names_of(fitted, space.flatten(draws), space.names, spare_names), fitted


def _convert(layout: Layout, coefficients: Tensor) -> Tensor:
    slopes, intercept = layout.original_coefficients(coefficients[..., 1:], coefficients[..., 0])
    return torch.cat([intercept[..., None], slopes], -1)


def shown_draws(fit: Fit, draws: Tensor, original_units: bool) -> tuple[Space, Tensor]:
    """A column for each row of the summary, (steps, chains, names), and the space that splits them by latent."""
    space = fit.target.results
    latents = {name: Latent(item.shape, labels=item.labels) for name, item in space.latents.items()}
    if not (original_units and _converts(fit)):
        return Space(latents), space.flatten(draws)
    layout, (names, fitted) = cast(Layout, fit.dataset.layout), _coefficients(fit, draws)
    listed = set(space.names)
    added = {name: Latent() for name in names if name not in listed}
    shown, values = Space(added | latents), torch.nn.functional.pad(space.flatten(draws), (len(added), 0))
    places = {name: place for place, name in enumerate(shown.names)}
    values[..., [places[name] for name in names]] = _convert(layout, fitted)
    if _NOISE_SCALE in places:
        values[..., places[_NOISE_SCALE]] *= layout.target_scale
    return shown, values


@torch.no_grad()
def summary_in_original_units(fit: Fit, draws: Tensor, interval: float) -> pd.DataFrame:
    """The summary with every draw's coefficients converted, so that the intercept's interval is right too."""
    converts, summary = _converts(fit), fit.summary(interval=interval)
    if not converts:
        return summary
    layout, (names, fitted) = cast(Layout, fit.dataset.layout), _coefficients(fit, draws)
    # The map is affine, so the summary's means, which control variates may have sharpened, carry over.
    mean = fitted.mean((0, 1))
    listed = [index for index, name in enumerate(names) if name in summary.index]
    mean[listed] = mean.new_tensor(summary["mean"][[names[index] for index in listed]].tolist())
    converted = _convert(layout, fitted)
    rows = summarise_chains(names, converted, _convert(layout, mean), mean_and_error(converted)[1], interval)
    shrinkage = (summary["mcse"] / summary["sd"]).reindex(names[1:])
    rows.loc[names[1:], "mcse"] = (shrinkage * rows["sd"][names[1:]]).fillna(rows["mcse"])
    if _NOISE_SCALE in summary.index:
        summary.loc[_NOISE_SCALE, :"mcse"] *= layout.target_scale
    added = [name for name in names if name not in summary.index]
    summary = summary.reindex([*added, *summary.index])
    summary.loc[names] = rows
    return summary.astype({"heavy_tails": int})


def _names_of(coefficients: Tensor, latents: Tensor, names: list[str], spare_names: list[str]) -> list[str]:
    """A coefficient that is a latent's entry keeps that name. A derived one gets a spare name."""

    def keys(values: Tensor) -> list[tuple[float, ...]]:
        return [tuple(column) for column in values[-1].mT.tolist()]

    known = dict(zip(keys(latents), names, strict=True))
    return [known.get(key, spare) for key, spare in zip(keys(coefficients), spare_names, strict=True)]
