"""What the benchmarks of Jankowiak and Phan (2022) share."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIWarning
from inclusive_vi.posterior.posterior import Posterior
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions


@functools.cache
def covtype(rows: int = 50_000) -> Dataset:
    return as_dataset(ivi.Table("covtype.csv.gz", target="lodgepole_pine", train_rows=rows))


def train(
    model: Any, dataset: Dataset, family: Any, objective: Any, updates: int, **options: Any
) -> Posterior:
    """Exactly this many updates, and no correction: the paper compares approximations as they are."""
    defaults = {"stop": False, "compile": False, "patience": max(2, updates // 4)}
    chosen = FitOptions(max_steps=updates, **defaults | options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InclusiveVIWarning)
        engine = Engine(assemble(model, dataset, family, objective, chosen), dataset, chosen)
        engine.start()
        engine.advance(updates)
    return engine.snapshot()


def elbo_and_draws(posterior: Posterior, count: int) -> tuple[Tensor, Tensor]:
    """Each draw's bound on all training rows, and the draws."""
    parts = posterior.approximation
    points, log_weights = parts.propose(posterior.dataset.train, count, parts.noise("evaluation"))
    return log_weights, points


@torch.no_grad()
def held_out(posterior: Posterior, points: Tensor) -> Tensor:
    """Each held-out row's log predictive density."""
    assert posterior.dataset.test is not None
    terms = (posterior.target.log_likelihood(points, batch) for batch in posterior.dataset.test.chunks(2048))
    return torch.cat([part.logsumexp(0) for part in terms]) - torch.tensor(len(points)).log()


def with_error(values: Tensor, baseline: float = 0.0, digits: int = 1) -> str:
    """The mean, less the baseline, and its Monte Carlo standard error."""
    return f"{values.mean() - baseline:.{digits}f} ± {values.std() / len(values) ** 0.5:.{digits}f}"
