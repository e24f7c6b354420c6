"""What a model expects before it is fitted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from inclusive_vi.api import fit
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError, ignoring_warnings, require_at_least, warn
from inclusive_vi.modelling.latent import Space, Values
from inclusive_vi.modelling.model import Model, still_holds
from inclusive_vi.modelling.model_checks import check_rows
from inclusive_vi.modelling.overrides.operations import outside_inference_mode
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.simulated import simulate_rows
from inclusive_vi.modelling.target import Target
from inclusive_vi.posterior.ancestral import ancestral_draws
from inclusive_vi.posterior.predictive_draws import in_own_units, simulate
from inclusive_vi.randomness import Noise, seeded
from inclusive_vi.storage.records import own_copy
from inclusive_vi.training.assembly import as_model

_MOST_NUMBERS = 2 * 10**8


class PriorDraws(dict[str, Tensor]):
    """Draws of each latent as in `Posterior.sample`, and of the rows' outcomes under their own name, such as "y"."""

    def __init__(self, draws: Values, target: Target, dataset: Dataset) -> None:
        super().__init__(draws)
        self._target, self._dataset = target, dataset

    def plot(self) -> Any:
        """A matplotlib figure of the outcomes that the prior makes up, beside the data's, and of some latents."""
        from inclusive_vi.report.plots import prior_figure  # matplotlib is slow to import

        return prior_figure(self, self._target, self._dataset)


@outside_inference_mode()
@torch.no_grad()
def sample_prior(model: Model | str, data: Any = None, count: int = 1000, *, seed: int = 0) -> PriorDraws:
    """Draw latents from the prior, and an outcome for every row from each draw. The model is left as it was.

    Outcomes are (count, rows, *shape), in the table's units or as their classes' numbers.

    Args:
        model: As for `fit`. Its prior must be proper, and apart from its likelihood.
        data: As for `fit`. Its outcomes only set the scale of priors that are scaled to them.
        count: How many.
        seed: The same seed gives the same draws.
    """
    require_at_least(1, count=count)
    model = own_copy(as_model(model, None) if isinstance(model, str | type) else model)
    if (
        not isinstance(model, Model)
        or model.sequential
        or not (model.defines("predictive") or model.defines("log_likelihood"))
    ):
        raise InclusiveVIError(
            f"sample_prior cannot draw from a {type(model).__name__}. It needs an ivi.Model whose prior is apart from "
            "its likelihood, which a log density, a Pyro program and a state-space model are not."
        )
    dataset, noise = as_dataset(data, model), Noise(seed, "prior")
    if count * dataset.train.count * math.prod(dataset.schema.shapes.get(model.observed, ())) > _MOST_NUMBERS:
        raise InclusiveVIError(f"{count:,} outcomes for every row are too many. Take fewer draws or rows.")
    with seeded(seed, "parameters"):
        target = Target(model, dataset.schema).to("cpu", torch.float64).eval()
        check_rows(target, dataset.train)
        model.initialise(dataset.train)
    batch, made = dataset.train.take(), None
    if model.defines("simulate") and target.structure.amortised:
        points, rows = zip(*(simulate_rows(target, batch, noise) for _ in range(count)), strict=True)
        z = target.space.constrain(torch.stack(points))
        made = torch.stack([each[model.observed] for each in rows])
    else:
        z = _latents(target, batch, count, noise)
        if model.defines("predictive") and model.independent_rows:
            made = simulate(target, z, batch, noise)
            if made.is_floating_point():  # torch's Poisson overflows, at rates that a wide prior can reach
                made = made.masked_fill(made == -(2.0**63), math.inf)
        else:
            warn(f"Only latents were drawn: {type(model).__name__} has no predictive given them alone.")
    if shown := model._shown():
        z = {name: value for name, value in torch.vmap(model._show)(z).items() if name in shown}
    if made is not None:
        z[model.observed] = in_own_units(target, dataset.layout, made) if made.is_floating_point() else made
    return PriorDraws(z, target, dataset)


def _latents(target: Target, batch: Batch, count: int, noise: Noise) -> Values:
    """Exact draws where the model or its distributions can give them, and else those of a trusted fit of the prior."""
    model, shared, own = target.model, target.shared_space, target.row_space
    seed = int(noise.integers(2**31, ()))
    if hasattr(model, "_draw_prior") and still_holds(model, "_draw_prior"):
        with seeded(seed):
            return model._draw_prior(count)  # type: ignore[operator]

    def log_prior(z: Values) -> Tensor:
        total = model.log_prior(z) if shared.latents else torch.zeros(())
        return total + model.log_row_prior(z, batch).sum() if own.latents else total

    rows = target.schema.rows
    stacked = {
        name: replace(item, shape=(rows, *item.shape), labels=None, per_row=False)
        for name, item in own.latents.items()
    }
    if (drawn := ancestral_draws(log_prior, Space(shared.latents | stacked), count, noise)) is not None:
        return drawn
    reason = "Write log_row_prior with torch.distributions, or define simulate."
    if not own.latents:
        with ignoring_warnings(), torch.enable_grad():
            prior = fit(model.log_prior, latents=shared.latents, seed=seed)
        if prior.diagnostics().trusted:
            return prior.sample(count, seed=seed)
        reason = (
            "It may be improper. If it is not, write it as distributions' log_prob of the latents themselves."
        )
    raise InclusiveVIError(f"sample_prior cannot draw from the prior of {type(model).__name__}. {reason}")
