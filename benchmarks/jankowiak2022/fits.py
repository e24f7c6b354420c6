"""What the benchmarks of Jankowiak and Phan (2022) share."""

import functools
import statistics
import time
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import inclusive_vi as ivi
from inclusive_vi import Posterior
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.errors import InclusiveVIWarning
from inclusive_vi.models import LogisticRegression
from inclusive_vi.objectives import ELBO
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions

MEAN_FIELD, FULL_RANK = "MeanFieldGaussian", "FullRankGaussian"

_COMPILED: dict[Hashable, dict] = {}


class Fit(NamedTuple):
    """Seconds for the first update, which holds any compiling, and the median for the later ones."""

    posterior: Posterior
    first: float
    per_update: float


@functools.cache
def covtype(rows: int = 50_000) -> Dataset:
    return as_dataset(ivi.Table("covtype.csv.gz", target="lodgepole_pine", train_rows=rows))


def timed_fit(
    model: Any,
    dataset: Dataset,
    family: Any,
    objective: Any,
    updates: int,
    graph: Hashable = None,
    **options: Any,
) -> Fit:
    """Exactly this many updates, and no correction: the paper compares approximations as they are.

    Fits that name one `graph` share a compiled update, so they may differ only in the values of their
    rows, parameters and buffers.
    """
    defaults = {"stop": False, "compile": graph is not None, "patience": max(2, updates // 4)}
    chosen, seconds = FitOptions(max_steps=updates, **defaults | options), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InclusiveVIWarning)
        engine = Engine(assemble(model, dataset, family, objective, chosen), dataset, chosen)
        engine.start()
        if graph is not None:
            engine.stepper._functions = _COMPILED.setdefault(graph, engine.stepper._functions)
        while not engine.finished:
            done, begun = engine.updates, time.perf_counter()
            engine.advance(max(1, updates // 20) if done else 1)
            seconds.append((time.perf_counter() - begun) / (engine.updates - done))
    if graph is not None and chosen.compile and engine.compiler.mode is False:
        raise RuntimeError(f"{graph} was not compiled.")
    return Fit(engine.snapshot(), sum(seconds[:1]), statistics.median(seconds[1:] or [0.0]))


def train(*arguments: Any, **options: Any) -> Posterior:
    return timed_fit(*arguments, **options).posterior


_STARTS: dict[tuple[int, str], tuple[Dataset, Posterior]] = {}


def logistic_start(dataset: Dataset, family: str) -> Posterior:
    """One warm start serves every family and repeat on a table."""
    if (id(dataset), family) not in _STARTS:
        start = train(LogisticRegression(), dataset, family, ELBO(), 0, warm_start=family == FULL_RANK)
        if family != FULL_RANK:
            whitened = logistic_start(dataset, FULL_RANK).fitted.approximation.family
            start.fitted.approximation.family.start_at(whitened.centre, whitened.factor, covering=False)
        _STARTS[id(dataset), family] = dataset, start  # holding the table keeps its id from being reused
    return _STARTS[id(dataset), family][1]


def logistic_fit(dataset: Dataset, family: str, objective: Any, updates: int, **options: Any) -> Fit:
    defaults = {
        "start_from": logistic_start(dataset, family),
        "warm_start": False,
        "learning_rate": 0.01 if family == MEAN_FIELD else 0.003,
    }
    return timed_fit(LogisticRegression(), dataset, family, objective, updates, **defaults | options)


@functools.cache
def covtype_baseline() -> float:
    """The ELBO of mean-field trained on all rows, which minibatch noise does not hold back."""
    fit = logistic_fit(covtype(), MEAN_FIELD, ELBO(draws=8), 400, learning_rate=0.03)
    return float(elbo_and_draws(fit.posterior, 4000)[0].mean())


def elbo_and_draws(posterior: Posterior, count: int) -> tuple[Tensor, Tensor]:
    """Each draw's bound on all training rows, and the draws."""
    parts = posterior.fitted.approximation
    points, log_weights = parts.propose(
        posterior.fitted.dataset.train, count, posterior.fitted.noise("evaluation")
    )
    return log_weights, points


@torch.no_grad()
def held_out(posterior: Posterior, points: Tensor) -> Tensor:
    """Each held-out row's log predictive density."""
    assert posterior.fitted.dataset.test is not None
    terms = (
        posterior.fitted.target.log_likelihood(points, batch)
        for batch in posterior.fitted.dataset.test.chunks(1024)
    )
    return torch.cat([part.logsumexp(0) for part in terms]) - torch.tensor(len(points)).log()


def accuracy(log_densities: Tensor) -> float:
    """In percent, from each row's log predictive chance of its own label."""
    return 100 * float((log_densities.exp() > 0.5).double().mean())


def with_error(values: Tensor, baseline: float = 0.0, digits: int = 1) -> str:
    """The mean, less the baseline, and its Monte Carlo standard error."""
    return f"{values.mean() - baseline:.{digits}f} ± {values.std() / len(values) ** 0.5:.{digits}f}"
