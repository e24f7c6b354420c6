"""Observations that a model's own `predictive` cannot explain. Fitting runs without torch's validation."""

import torch
from torch.distributions import Independent, constraints

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.batching import validation
from inclusive_vi.modelling.known_values import check_values
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.modelling.target import Target


@torch.no_grad()
def check_row_support(target: Target, batch: Batch, dtype: torch.dtype) -> None:
    """Of the values of observed latents and, unless the model has a `check` of its own, of the observations."""
    check_values(target.row_space, batch)
    model, observed = target.model, target.model.observed
    if model.defines("check") or not model.defines("predictive") or observed not in batch:
        return
    values = batch[observed]
    origin = values.new_zeros((len(values), target.space.size), dtype=dtype)
    with validation(False):
        distribution = model.predictive(target.space.constrain(origin), batch)
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    try:
        support = distribution.support
    except NotImplementedError:
        return
    if support is None or constraints.is_dependent(support) or _may_move(distribution):
        return
    wrong = ~support.check(values)
    if not wrong.any():
        return
    found = f"'{observed}' has a row that is not"
    if wrong.shape == values.shape:
        row, column = wrong.reshape(len(values), -1).nonzero()[0].tolist()
        names = target.schema.labels.get(observed) if observed == "x" else None
        place = f"column {names[column]!r}" if names else f"column {column} of '{observed}'"
        value = values.reshape(len(values), -1)[row, column].item()
        found = f"{place if values.ndim > 1 else repr(observed)} holds {value:g}"
    raise InclusiveVIError(
        f"The likelihood, {type(distribution).__name__}, explains only values in {support}, but {found}. "
        "Correct it. If a table's counts or bits were standardised, fit with data.standardise false."
    )


def _may_move(distribution: torch.distributions.Distribution) -> bool:
    """Whether the support may depend on the latents, as a uniform's and a binomial's do."""
    if isinstance(distribution, torch.distributions.Categorical):
        return False
    return constraints.is_dependent(type(distribution).support)
