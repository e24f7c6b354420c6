"""A posterior as ArviZ takes it: `InferenceData` before ArviZ 1, and a `DataTree` since."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from inclusive_vi.errors import InclusiveVIError, warn
from inclusive_vi.estimators.chains import Chains
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.padding import MASK
from inclusive_vi.posterior.fit import Fit
from inclusive_vi.posterior.predictive_draws import class_labels
from inclusive_vi.randomness import Noise
from inclusive_vi.structures.shared import SharedFit

_MOST_DRAWS, _MOST_TERMS, _FEWEST_STEPS = 20_000, 5 * 10**7, 8
_INDEPENDENT_DRAWS, _FEWEST_DRAWS, _COSTLY_STEPS = 1000, 100, 32
_LONG_CHAINS, _TIE = 4, 1e-9
_TERMS_PER_CALL = 2**20

Groups = dict[str, Values]


@torch.no_grad()
def to_arviz(fit: Fit) -> Any:
    try:
        import arviz
        import xarray
    except ImportError:
        raise InclusiveVIError("to_arviz needs ArviZ, which is not installed: pip install arviz.") from None
    groups = _from_chains(fit, fit.chains) if isinstance(fit, SharedFit) else _from_draws(fit)
    diagnostics = fit.diagnostics()
    attributes = {
        "inference_library": "inclusive_vi",
        "correction": diagnostics.correction,
        "trusted": int(diagnostics.trusted),  # netCDF has no booleans
    }
    datasets = {
        group: xarray.merge([_array(fit, group, *item) for item in values.items()], join="exact")
        for group, values in groups.items()
        if values
    }
    for dataset in datasets.values():
        dataset.attrs = dict(attributes)
    if int(arviz.__version__.partition(".")[0]) >= 1:
        return xarray.DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)


def _from_chains(fit: SharedFit, chains: Chains) -> Groups:
    """The end of each chain, in order, so that ArviZ sees the real autocorrelation."""
    target, model = fit.target, fit.model
    points, space = chains.draws, target.results
    from_pyro = hasattr(model, "pointwise")
    rows = target.schema.rows
    if from_pyro:
        rows = sum(terms.numel() for terms in model.pointwise(space.constrain(points[0, :1]))[1].values())  # type: ignore[operator]
    rows *= fit.term_cost
    draws = max(min(_MOST_DRAWS, _MOST_TERMS // max(rows, space.size)), _FEWEST_STEPS * points.shape[1])
    steps = min(len(points), draws // points.shape[1])
    points = _joined(points[-steps:])
    statistics = {name: _joined(values[-steps:]) for name, values in _statistics(chains).items()}
    groups = {"posterior": space.constrain(points), "sample_stats": statistics}
    if from_pyro:
        flat = space.constrain(points.flatten(0, 1))
        groups["observed_data"], terms = model.pointwise(flat)  # type: ignore[operator]
        groups["log_likelihood"] = _by_chain(terms, len(points))
        groups["posterior"] |= _by_chain(model.deterministic(flat), len(points))  # type: ignore[operator]
    elif rows:
        groups |= _pointwise(fit, points) | _replicates(fit, points)
    if "log_likelihood" in groups:
        noise = fit.noise("ties")
        groups["log_likelihood"] = {
            name: _untied(terms, noise) for name, terms in groups["log_likelihood"].items()
        }
    if fit.has_data and model.observed in target.schema.padded:
        mask = fit.dataset.train.take()[MASK]
        mask = mask[(..., *[None] * (len(target.schema.shape(model.observed)) - 1))]
        for group in groups.keys() & {"observed_data", "posterior_predictive"}:
            groups[group] = {
                name: values.double().where(mask, math.nan) for name, values in groups[group].items()
            }
    return groups


def _joined(values: Tensor) -> Tensor:
    """(steps, chains, ...) as four long chains, (4, draws, ...), each of several short ones end to end.

    R-hat is about 1 + chains / ESS however good the chains are, so that of 64 would pass ArviZ's limit of 1.01.
    A stuck chain still shows, as in nested R-hat (Margossian et al., 2024).
    """
    return values.transpose(0, 1).reshape(math.gcd(_LONG_CHAINS, values.shape[1]), -1, *values.shape[2:])


def _statistics(chains: Chains) -> Values:
    """Under ArviZ's names, each (steps, chains)."""
    acceptance = chains.acceptance
    found = {
        "short_chain": torch.arange(acceptance.shape[1]).expand(acceptance.shape),
        "acceptance_rate": acceptance,
    }
    if chains.method == "hmc":
        found["step_size"] = torch.full_like(acceptance, chains.step_size)
    if chains.diverged is not None:
        found["diverging"] = chains.diverged
    elif not chains.divergences:  # an early stored fit kept only their share
        found["diverging"] = torch.zeros_like(acceptance, dtype=torch.bool)
    return found


def _untied(terms: Tensor, noise: Noise) -> Tensor:
    """az.loo fails on a row whose lowest values are all equal, as those of a binomial with no trials are."""
    flat = terms.flatten(0, 1)
    tied = (flat <= flat.amin(0) + _TIE).sum(0) > len(flat) ** 0.5
    if not tied.any():
        return terms
    return terms.double() + tied * _TIE * noise.uniform(terms.shape[:2])[(..., *[None] * tied.ndim)].double()


def _by_chain(values: Values, chains: int) -> Values:
    return {name: value.unflatten(0, (chains, -1)) for name, value in values.items()}


def _pointwise(fit: SharedFit, points: Tensor) -> Groups:
    target, rows, name = fit.target, fit.dataset.train, fit.model.observed
    if not getattr(fit.model, "independent_rows", True):  # then no row has a likelihood of its own
        return {}
    if not (fit.has_data and target.has_likelihood):
        warn("az.loo needs the training rows, which are not saved. Use ivi.load(path, model=..., data=...).")
        return {}
    flat, noise = points.flatten(0, 1), fit.noise("pointwise")
    if len(flat) * rows.count > 2 * _MOST_TERMS:
        warn(
            f"The pointwise log likelihood of {rows.count:,} rows is too large to hold, and was left out. "
            "Judge the model on held-out rows instead of by az.loo."
        )
        return {}
    terms, observed, start = flat.new_empty((len(flat), rows.count)), [], 0
    for batch in rows.chunks(max(1, _TERMS_PER_CALL // len(flat))):
        piece = fit.row_log_likelihood(flat, batch, noise)
        terms[:, start : start + piece.shape[1]] = piece
        start += piece.shape[1]
        observed += [batch[name]] if name in batch else []
    return {
        "log_likelihood": _by_chain({name: terms}, len(points)),
        "observed_data": {name: torch.cat(observed)} if observed else {},
    }


def _replicates(fit: SharedFit, points: Tensor) -> Groups:
    """In the units and codes of "observed_data", so that ArviZ can compare the two."""
    target, rows, name = fit.target, fit.dataset.train, fit.model.observed
    if not (fit.has_data and fit.model.defines("predictive")):
        return {}
    if not fit.model.independent_rows:  # then a draw can cost a factorisation
        points = points[:, :_COSTLY_STEPS]
    flat, noise = points.flatten(0, 1), fit.noise("replicates")
    if len(flat) * rows.count * math.prod(target.schema.shapes.get(name, ())) > 2 * _MOST_TERMS:
        warn("The posterior predictive draws are too many to hold, and were left out. Use sample_predictive.")
        return {}
    batches = list(rows.chunks(fit.chunk_rows if target.separable else rows.count))
    try:
        drawn = torch.cat([fit.simulate_at(flat, batch, noise) for batch in batches], 1)
    except InclusiveVIError as error:
        warn(f"The posterior predictive draws were left out. {error}")
        return {}
    return {
        "posterior_predictive": _by_chain({name: drawn}, len(points)),
        "observed_data": {name: torch.cat([batch[name] for batch in batches])},
    }


def _from_draws(fit: Fit) -> Groups:
    """Latents of rows and of times come as exchangeable draws, so they form one chain."""
    size = sum(value.numel() for value in fit.sample(1, seed=0).values())
    count = max(_FEWEST_DRAWS, min(_INDEPENDENT_DRAWS, _MOST_TERMS // size))
    return {"posterior": _by_chain(fit.sample(count, seed=0), 1)}


def _array(fit: Fit, group: str, name: str, values: Tensor) -> Any:
    import xarray

    leading = [] if group == "observed_data" else ["chain", "draw"]
    sizes = values.shape[len(leading) :]
    axes = [f"{name}_dim_{index}" for index in range(len(sizes))]
    labels: dict[str, Any] = {}
    latent = (fit.target.latents | fit.target.results.latents).get(name) if group == "posterior" else None
    if latent is not None:
        named = fit.draw_axes()
        axes[: len(named)] = named
        labels |= {axis: names for axis, names in named.items() if names}
        if latent.labels is not None:
            labels[axes[len(sizes) - len(latent.shape)]] = list(latent.labels)
    elif group != "posterior" and axes and fit.target.schema.rows:
        axes[0] = "row"
    dims = leading + axes
    coords = {dim: labels.get(dim, np.arange(size)) for dim, size in zip(dims, values.shape, strict=True)}
    classes = class_labels(fit.target) if group in ("observed_data", "posterior_predictive") else None
    array = values.detach().cpu().contiguous().numpy()
    return xarray.DataArray(array, coords, dims, name, {"classes": classes} if classes else None)
