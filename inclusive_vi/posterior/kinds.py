"""Which kind of posterior each structure of model gets."""

import importlib

from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models.volatility import BayesianVolatility
from inclusive_vi.objectives.approximation import Approximation
from inclusive_vi.posterior.posterior import Posterior, TrainingRecord

_KINDS = {
    "shared": ("shared", "SharedPosterior"),
    "shared_series": ("forecast", "SharedSeriesPosterior"),
    "per_row": ("per_row", "PerRowPosterior"),
    "mixed": ("mixed", "MixedPosterior"),
    "sequential": ("sequential", "SequentialPosterior"),
}


def make_posterior(
    approximation: Approximation, dataset: Dataset, record: TrainingRecord, seed: int, correction: str
) -> Posterior:
    target = approximation.target
    forecasts = isinstance(target.model, BayesianVolatility)
    module, name = _KINDS["shared_series" if forecasts else target.structure]
    kind = getattr(importlib.import_module(f"inclusive_vi.posterior.{module}"), name)
    return kind(approximation, dataset, record, seed, correction)
