"""Logistic regression on Covertype: the methods of section 7.3, at equal updates."""

import functools
from typing import Any

from benchmarks.jankowiak2022_tools import covtype, elbo_and_draws, held_out, train, with_error
from benchmarks.tables import table
from inclusive_vi.models import LogisticRegression
from inclusive_vi.objectives import ELBO, NSDAIS, SLDAIS
from inclusive_vi.posterior.posterior import Posterior

MEAN_FIELD, FULL_RANK = "MeanFieldGaussian", "FullRankGaussian"
RATES = {MEAN_FIELD: 0.03, FULL_RANK: 0.005}

# The name, its family and objective, and the paper's mean rank by ELBO among seven (Table 2).
METHODS = [
    ("MF", MEAN_FIELD, ELBO(draws=8, batch_size=256), "6.60"),
    ("MF, all rows in each update", MEAN_FIELD, ELBO(draws=8), ""),
    ("MVN", FULL_RANK, ELBO(draws=8, batch_size=256), "5.36"),
    ("NS-DAIS-MF", MEAN_FIELD, NSDAIS(), "5.00"),
    ("NS'-DAIS-MF", MEAN_FIELD, NSDAIS(fresh_batches=True), ""),
    ("SL-DAIS-MF", MEAN_FIELD, SLDAIS(), "2.60"),
    ("NS-DAIS-MVN", FULL_RANK, NSDAIS(), "4.16"),
    ("SL-DAIS-MVN", FULL_RANK, SLDAIS(), "2.20"),
]


@functools.cache
def _start(rows: int, family: str) -> Posterior:
    """One warm start serves both families."""
    start = train(LogisticRegression(), covtype(rows), family, ELBO(), 0, warm_start=family == FULL_RANK)
    if family == MEAN_FIELD:
        whitened = _start(rows, FULL_RANK).approximation.family
        start.approximation.family.start_at(whitened.centre, whitened.factor, covering=False)
    return start


def fitted(rows: int, family: str, objective: Any, updates: int) -> Posterior:
    options = {"start_from": _start(rows, family), "learning_rate": RATES[family]}
    return train(LogisticRegression(), covtype(rows), family, objective, updates, **options)


def run(quick: bool) -> str:
    rows, updates, draws = (1000, 4, 16) if quick else (50_000, 300, 1000)
    lines = []
    for name, family, objective, rank in METHODS:
        posterior = fitted(rows, family, objective, updates)
        bound, points = elbo_and_draws(posterior, draws)
        lines.append([name, with_error(bound), f"{held_out(posterior, points[:250]).mean():.4f}", rank])
    return f"""## DAIS on logistic regression (Jankowiak and Phan, 2022, section 7.3)

The first {rows:,} rows of Covertype (lodgepole pine against the rest), K = 8, 256 random surrogate rows,
minibatches of 256, 8 draws an update. Much shortened: one run of {updates} updates from a common warm start,
where the paper has 300,000 from a cold one, several repeats and five data sets. The ELBO is on all training
rows; ± is the Monte Carlo error of {draws:,} draws, not a spread between runs. Both kinds of DAIS score their
minibatch with the anchor's control variate, which MF and MVN lack; mean-field on all rows is the fairer
baseline. The paper's flow, its DAIS on all rows, its MCMC baselines and its times were not run.

{table(["method", "ELBO", "test log likelihood", "paper's rank"], lines)}"""
