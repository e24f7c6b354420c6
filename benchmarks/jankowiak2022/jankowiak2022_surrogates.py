"""SL-DAIS on Covertype: the kinds of surrogate (section 7.1) and class imbalance (7.2)."""

from typing import Any

import torch

from benchmarks.jankowiak2022.fits import (
    FULL_RANK,
    MEAN_FIELD,
    accuracy,
    covtype,
    covtype_baseline,
    elbo_and_draws,
    held_out,
    logistic_fit,
)
from benchmarks.tools.tables import spread, table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.objectives import ELBO, NSDAIS, SLDAIS

DRAWS, SCORING_DRAWS, FEW_UPDATES = 4, 1000, 300
PLAIN = "SL-DAIS-MF"

# The paper's name, our options, the compiled update that serves them, and Table 6's gains on Higgs and SUSY.
SURROGATES: list[tuple[str, dict[str, Any], str, str]] = [
    ("RAND", {"surrogate": "random"}, PLAIN, "214.2, 638.9"),
    ("RAND±", {"surrogate": "random", "two_labels": True}, "two labels", "217.0, 637.9"),
    ("CS-INIT", {"surrogate": "coreset"}, PLAIN, "213.8, 645.3"),
    ("CS-INIT±", {"surrogate": "coreset", "two_labels": True}, "two labels", "214.5, 634.8"),
    ("CS-FIX", {"surrogate": "coreset", "learn_weights": False}, "fixed", "136.6, 538.5"),
    ("KM-INIT±", {"surrogate": "learned_kmeans", "two_labels": True}, "moving", "187.4, 188.3"),
    ("KM-FIX±", {"surrogate": "kmeans", "two_labels": True}, "two labels", "217.7, 633.9"),
    ("RAND, `anchor=False`", {"surrogate": "random", "anchor": False}, "no anchor", ""),
    ("CS-INIT, `anchor=False`", {"surrogate": "coreset", "anchor": False}, "no anchor", ""),
]


def surrogates(updates: int, repeats: int) -> str:
    def gain(options: dict[str, Any], graph: str, count: int, seed: int) -> float:
        objective = SLDAIS(draws=DRAWS, **options)
        fit = logistic_fit(covtype(), MEAN_FIELD, objective, count, graph=graph, seed=seed)
        return float(elbo_and_draws(fit.posterior, SCORING_DRAWS)[0].mean()) - covtype_baseline()

    lines = []
    for name, options, graph, paper in SURROGATES:
        short, long = (
            spread([gain(options, graph, count, seed) for seed in range(repeats)], 1)
            for count in (FEW_UPDATES, updates)
        )
        lines.append([name, short, long, paper])
    return table(["surrogate", f"{FEW_UPDATES} updates", f"{updates:,} updates", "paper: Higgs, SUSY"], lines)


def skewed(ratio: int) -> Dataset:
    """As many training rows as before, with pine the rare class, and the last pine rows held out."""
    dataset = covtype()
    assert dataset.test is not None
    parts = dataset.train.take(), dataset.test.take()
    whole = Rows({name: torch.cat([part[name] for part in parts]) for name in ("x", "y")})
    common, rare = ((whole.tensors["y"] == label).nonzero()[:, 0] for label in (0, 1))
    few = dataset.train.count // (ratio + 1)
    index = torch.cat([common[: dataset.train.count - few], rare[:few]]).sort().values
    return Dataset(Rows(whole.take(index)), Rows(whole.take(rare[-20_000:])))


def imbalance(ratios: tuple[int, ...], updates: int, repeats: int) -> str:
    def scores(*arguments: Any, **options: Any) -> tuple[float, float]:
        posterior = logistic_fit(*arguments, **options).posterior
        bounds, points = elbo_and_draws(posterior, SCORING_DRAWS)
        return float(bounds.mean()), accuracy(held_out(posterior, points))

    methods = {"NS-DAIS-MF": NSDAIS(draws=DRAWS), PLAIN: SLDAIS(draws=DRAWS, surrogate="random")}
    lines = []
    for ratio in ratios:
        dataset = skewed(ratio)
        baseline = scores(dataset, MEAN_FIELD, ELBO(draws=8), 300, learning_rate=0.03)[0]
        line = [f"{ratio}:1"]
        for graph, objective in methods.items():
            runs = [
                scores(dataset, MEAN_FIELD, objective, updates, graph=graph, seed=seed)
                for seed in range(repeats)
            ]
            line += [
                spread([bound - baseline for bound, _ in runs], 1),
                spread([right for _, right in runs], 2),
            ]
        lines.append([*line, f"{scores(dataset, FULL_RANK, ELBO(draws=8), 300, learning_rate=0.01)[1]:.2f}"])
    header = [f"{method}: {score}" for method in ("NS-DAIS", "SL-DAIS") for score in ("gain", "accuracy")]
    return table(["imbalance", *header, "full-rank on all rows: accuracy"], lines)


def run(quick: bool) -> str:
    updates, repeats, ratios = (4000, 1, (1, 16)) if quick else (6000, 3, (1, 4, 16))
    return f"""# Surrogates and class imbalance (Jankowiak and Phan, 2022, sections 7.1 and 7.2)

Logistic regression on 50,000 rows of Covertype by SL-DAIS on a mean-field base, from the warm start: K = 8, 256
surrogate rows, minibatches of 256, {DRAWS} draws an update; runs: {repeats}, ± their sd. The paper has 20 runs of
300,000 updates. A gain is in ELBO on all rows, from {SCORING_DRAWS:,} draws, over mean-field trained on all rows.

The paper's gains are on other data, so only their order compares. It has no anchor, which gives every surrogate
the right gradient and curvature. The coreset here is by sensitivity under the base, not that of Huggins et al. The
neural surrogate, and 64 and 1,024 rows, were not run.

{surrogates(updates, repeats)}

Class imbalance: 50,000 rows in which pine is the rare class, {updates:,} updates, and the accuracy (%) on 20,000
held-out pine rows. The paper plots SL-DAIS above NS-DAIS on SUSY, by more as the imbalance grows. A full-rank
Gaussian trained on all rows stands in for its DAIS.

{imbalance(ratios, updates, repeats)}"""
