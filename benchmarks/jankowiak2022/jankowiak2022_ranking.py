"""Logistic regression on Covertype: the ranking and the times of section 7.3."""

import os
import statistics
import tempfile
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import rankdata

from benchmarks.jankowiak2022 import mcmc
from benchmarks.jankowiak2022.fits import (
    FULL_RANK,
    MEAN_FIELD,
    accuracy,
    covtype,
    covtype_baseline,
    elbo_and_draws,
    held_out,
    logistic_fit,
    logistic_start,
)
from benchmarks.tools.tables import spread, table
from inclusive_vi.objectives import DAIS, ELBO, NSDAIS, SLDAIS

TIMED = True

DRAWS, SCORING_DRAWS, PREDICTIVE_DRAWS = 4, 1000, 300
FLOW = "NeuralAutoregressiveFlow"

METHODS = {
    "MF": (MEAN_FIELD, ELBO(draws=DRAWS, batch_size=256)),
    "MVN": (FULL_RANK, ELBO(draws=DRAWS, batch_size=256)),
    "Flow": (FLOW, ELBO(draws=DRAWS, batch_size=256, stick_the_landing=False)),
    "NS-DAIS-MF": (MEAN_FIELD, NSDAIS(draws=DRAWS)),
    "SL-DAIS-MF": (MEAN_FIELD, SLDAIS(draws=DRAWS, surrogate="random")),
    "NS-DAIS-MVN": (FULL_RANK, NSDAIS(draws=DRAWS)),
    "SL-DAIS-MVN": (FULL_RANK, SLDAIS(draws=DRAWS, surrogate="random")),
    "SL-DAIS-MVN, coreset": (FULL_RANK, SLDAIS(draws=DRAWS, surrogate="coreset")),
    "NS'-DAIS-MF": (MEAN_FIELD, NSDAIS(draws=DRAWS, fresh_batches=True)),
    "DAIS-MF, K = 2": (MEAN_FIELD, DAIS(draws=DRAWS, steps=2)),
    "DAIS-MF": (MEAN_FIELD, DAIS(draws=DRAWS)),
}
# Table 2: the mean ranks by ELBO and by test log likelihood, and the time.
PAPER = {
    "MF": (6.60, 6.16, 38.8),
    "MVN": (5.36, 5.88, 58.1),
    "Flow": (2.08, 2.16, 3420.3),
    "NS-DAIS-MF": (5.00, 4.60, 113.1),
    "SL-DAIS-MF": (2.60, 2.44, 83.1),
    "NS-DAIS-MVN": (4.16, 4.36, 152.1),
    "SL-DAIS-MVN": (2.20, 2.40, 131.6),
}


class Runs(NamedTuple):
    """Each list has an entry for each seed."""

    gains: list[float]
    likelihoods: list[float]
    accuracies: list[float]
    compiling: float
    per_update: float


def measure(name: str, updates: int, repeats: int) -> Runs:
    family, objective = METHODS[name]
    options: dict[str, Any] = {"graph": name.removesuffix(", coreset")}
    draws = SCORING_DRAWS
    if isinstance(objective, DAIS):  # each step reads all rows
        updates, repeats, draws = updates // 20, 1, PREDICTIVE_DRAWS
        options["learning_rate"] = 0.05
    fits = [
        logistic_fit(covtype(), family, objective, updates, seed=seed, **options) for seed in range(repeats)
    ]
    runs = Runs([], [], [], fits[0].first, statistics.median(fit.per_update for fit in fits))
    for fit in fits:
        bounds, points = elbo_and_draws(fit.posterior, draws)
        densities = held_out(fit.posterior, points[:PREDICTIVE_DRAWS])
        runs.gains.append(float(bounds.mean()) - covtype_baseline())
        runs.likelihoods.append(float(densities.mean()))
        runs.accuracies.append(accuracy(densities))
    return runs


def quality(results: dict[str, Runs], iterations: int) -> str:
    by_elbo, by_likelihood = (
        dict(zip(PAPER, rankdata(-np.array(scores), axis=0).mean(1), strict=True))
        for scores in zip(*((results[name].gains, results[name].likelihoods) for name in PAPER), strict=True)
    )
    lines = []
    for name, runs in results.items():
        ranks = ["", ""]
        if name in PAPER:
            ours = (by_elbo[name], by_likelihood[name])
            ranks = [f"{rank:.1f} ({theirs:.2f})" for rank, theirs in zip(ours, PAPER[name], strict=False)]
        scores = [spread(runs.gains, 1), spread(runs.likelihoods, 5), spread(runs.accuracies, 2)]
        lines.append([name, *scores, *ranks])
    for name, sample in (("HMCECS", mcmc.hmcecs), ("NUTS-CS", mcmc.nuts_on_coreset)):
        densities = held_out(logistic_start(covtype(), FULL_RANK), sample(covtype(), iterations))
        lines.append([name, "", f"{densities.mean():.5f}", f"{accuracy(densities):.2f}", "", ""])
    header = [
        "method",
        "gain in ELBO",
        "test log likelihood",
        "accuracy (%)",
        "rank by ELBO",
        "by likelihood",
    ]
    return table(header, lines)


def times(results: dict[str, Runs]) -> str:
    lines = [
        [
            name,
            f"{runs.compiling:.0f}",
            f"{1e3 * runs.per_update:.2f}",
            f"{runs.per_update / results['MF'].per_update:.1f}",
            f"{PAPER[name][2] / PAPER['MF'][2]:.1f}" if name in PAPER else "",
        ]
        for name, runs in results.items()
        if not name.endswith("coreset")
    ]
    return table(["method", "compiling (s)", "an update (ms)", "MF = 1", "paper, MF = 1"], lines)


def run(quick: bool) -> str:
    updates, repeats, iterations = (6000, 1, 150) if quick else (10_000, 3, 300)
    names = [*PAPER, "DAIS-MF, K = 2"] if quick else list(METHODS)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        results = {name: measure(name, updates, repeats) for name in names}
    share = results["SL-DAIS-MF"].per_update / results["DAIS-MF, K = 2"].per_update
    return f"""# DAIS on logistic regression (Jankowiak and Phan, 2022, section 7.3)

The first 50,000 rows of Covertype (lodgepole pine against the rest), with the others held out. K = 8, 256 random
surrogate rows, minibatches of 256, {DRAWS} draws an update, and {updates:,} updates from a common warm start; runs:
{repeats}, ± their sd. DAIS, whose every step reads all rows, has one run of {updates // 20:,}. The paper has 300,000
updates from a cold start, on five data sets; its mean ranks among the first seven methods are in brackets.

The gain is on all training rows, from {SCORING_DRAWS:,} draws ({PREDICTIVE_DRAWS} for DAIS), over mean-field
after 400 updates on all rows ({covtype_baseline():.1f}). The paper plots gains of hundreds of nats over its own,
so only the order compares. NS-DAIS and SL-DAIS score their minibatch with the anchor, which MF, MVN and the
flow lack. The flow is neural autoregressive, where the paper's is block neural. The two MCMC methods are
NumPyro's, whitened by the warm start: one chain of {iterations} + {iterations} iterations (the paper has 15,000),
with trees of depth {mcmc.TREE_DEPTH} at most. HMCECS takes {mcmc.BATCH_ROWS} rows at a time, and NUTS-CS our
coreset of {mcmc.CORESET_ROWS:,}. Test scores are from {PREDICTIVE_DRAWS} draws, so a rank by likelihood means
little where the ± overlap.

{quality(results, iterations)}

Times are of the training loop without Lightning: the median over stretches of a run. Compiling is from an empty
cache, and MF's includes starting the compiler. An SL-DAIS-MF update costs {share:.1%} of one of DAIS with K = 2; the
paper has about 2%, on 24 cores.

{times(results)}"""
