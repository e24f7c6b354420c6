"""SL-DAIS on Covertype: the kinds of surrogate (section 7.1) and class imbalance (7.2)."""

from typing import Any

import torch

from benchmarks.jankowiak2022_ranking import FULL_RANK, MEAN_FIELD, fitted
from benchmarks.jankowiak2022_tools import covtype, elbo_and_draws, held_out, train, with_error
from benchmarks.tables import table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import LogisticRegression
from inclusive_vi.models.rows import Rows
from inclusive_vi.objectives import ELBO, NSDAIS, SLDAIS

# The paper's name, our options, and its gain on Higgs with 256 rows (Table 6).
SURROGATES: list[tuple[str, dict[str, Any], str]] = [
    ("RAND", {}, "214.2"),
    ("RAND±", {"two_labels": True}, "217.0"),
    ("CS-INIT", {"surrogate": "coreset"}, "213.8"),
    ("CS-FIX", {"surrogate": "coreset", "learn_weights": False}, "136.6"),
    ("KM-INIT±", {"surrogate": "learned_kmeans", "two_labels": True}, "187.4"),
    ("KM-FIX±", {"surrogate": "kmeans", "two_labels": True}, "217.7"),
    ("RAND, `anchor=False` as in the paper", {"anchor": False}, "214.2"),
]


def run(quick: bool) -> str:
    rows, updates, draws = (1000, 4, 16) if quick else (50_000, 400, 1000)
    baseline = float(elbo_and_draws(fitted(rows, MEAN_FIELD, ELBO(draws=8), updates), draws)[0].mean())
    surrogates = []
    for name, options, paper in SURROGATES:
        bound = elbo_and_draws(fitted(rows, MEAN_FIELD, SLDAIS(**options), updates), draws)[0]
        surrogates.append([name, with_error(bound, baseline), paper])
    return f"""## Surrogates and class imbalance (Jankowiak and Phan, 2022)

Logistic regression on {rows:,} rows of Covertype, K = 8, 256 surrogate rows: a run of {updates} updates from
the warm start (the paper has 20 runs of 300,000). ± is the Monte Carlo error.

Surrogates on the mean-field base, as gains in nats over mean-field on all rows. The paper's gains are on
Higgs, so only their order compares. The anchor gives every surrogate the right gradient and curvature,
which leaves the choice of rows little to do. The coreset here is by sensitivity under q, not that of
Huggins et al.; the neural surrogate is not implemented.

{table(["surrogate", "gain", "paper (Higgs)"], surrogates)}

{_imbalance(covtype(rows), updates // 2, draws // 2)}"""


def _imbalance(dataset: Dataset, updates: int, draws: int) -> str:
    assert dataset.test is not None
    whole, test, lines = dataset.train.take(), dataset.test.take(), []
    rare_test = Rows({"x": test["x"][test["y"] == 1, :10], "y": test["y"][test["y"] == 1]})
    common, rare = ((whole["y"] == label).nonzero()[:, 0] for label in (0, 1))
    for ratio in (4, 16):
        index = torch.cat([common, rare[: len(common) // ratio]])
        skewed = Dataset(Rows({"x": whole["x"][index, :10], "y": whole["y"][index]}), rare_test)
        exact = train(LogisticRegression(), skewed, FULL_RANK, ELBO(draws=8), updates // 4)
        start = train(LogisticRegression(), skewed, MEAN_FIELD, ELBO(), 0)
        fits = [
            train(
                LogisticRegression(),
                skewed,
                MEAN_FIELD,
                objective,
                updates,
                start_from=start,
                learning_rate=0.03,
            )
            for objective in (NSDAIS(), SLDAIS())
        ]
        line = [f"{ratio}:1"]
        for posterior in (*fits, exact):
            bound, points = elbo_and_draws(posterior, draws)
            right = (held_out(posterior, points[:250]).exp() > 0.5).double().mean()
            line.append(f"{with_error(bound)}; {right:.2%}")
        lines.append(line)
    return f"""\
Class imbalance: the ten numeric features, with pine rows thinned; {updates} updates on a mean-field base.
Each cell is the ELBO, then the test accuracy on the rare class. The paper (on SUSY, as a figure) finds
SL-DAIS more accurate than NS-DAIS, by more as the imbalance grows.

{table(["imbalance", "NS-DAIS", "SL-DAIS", "full-rank Gaussian on all rows"], lines)}"""
