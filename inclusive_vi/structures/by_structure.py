"""Which kind of fit each structure of model gets."""

import copy

import torch

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.modelling.structure import MIXED, PER_ROW, SEQUENTIAL, SHARED
from inclusive_vi.models.time_series.volatility import BayesianVolatility
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.objectives.elbo import ELBO
from inclusive_vi.posterior.fit import Fit, TrainingRecord
from inclusive_vi.structures.forecast import SharedSeriesFit
from inclusive_vi.structures.mixed import MixedFit
from inclusive_vi.structures.per_row import PerRowFit
from inclusive_vi.structures.series import SequentialFit
from inclusive_vi.structures.shared import SharedFit
from inclusive_vi.torch_internals.trees import tree_map_only

_KINDS = {SHARED: SharedFit, PER_ROW: PerRowFit, MIXED: MixedFit, SEQUENTIAL: SequentialFit}


def make_fit(
    parts: Approximation, dataset: Dataset, record: TrainingRecord, seed: int, correction: str
) -> Fit:
    forecasts = isinstance(parts.target.model, BayesianVolatility)
    kind = SharedSeriesFit if forecasts else _KINDS[parts.target.structure]
    return kind(parts, dataset, record, seed, correction)


def base_fit(fit: Fit) -> Fit:
    """The family that DAIS anneals from. It shares the model and the data, and is checked when first asked."""
    parts = fit.approximation
    if parts.objective.draws_from_family or parts.target.structure.in_time:
        return fit
    plain = copy.deepcopy(parts, {id(parts.target): parts.target})
    plain.objective = ELBO()
    plain.objective.setup(plain.target, plain.family)
    return make_fit(plain, fit.dataset, fit.record, fit.seed, fit.correction)


def fit_on(device: torch.device, fit: Fit) -> Fit:
    """The fit itself if it is on that device, and otherwise a copy that is."""
    if fit.approximation.device == device:
        return fit
    try:
        parts = copy.deepcopy(fit.approximation).to(device)
    except (TypeError, copy.Error) as error:
        raise InclusiveVIError(
            f"The model cannot be copied to {device} ({error}). Use ivi.load(path, model=..., device=...)."
        ) from None
    parts.other_modes, results = tree_map_only(
        torch.Tensor, lambda tensor: tensor.to(device), (parts.other_modes, fit.results)
    )
    dataset = copy.copy(fit.dataset)
    dataset.train, dataset.test = copy.copy(dataset.train), copy.copy(dataset.test)
    for rows in filter(None, (dataset.train, dataset.test)):
        rows.device = device
    moved = make_fit(parts, dataset, fit.record, fit.seed, fit.correction)
    moved.results = results
    return moved
