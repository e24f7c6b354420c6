"""Logistic regression on Covertype: the ranking (7.3), the surrogates (7.1) and class imbalance (7.2)."""

from typing import Any

import torch

from benchmarks.jankowiak2022_tools import covtype, elbo_and_draws, held_out, train, with_error
from benchmarks.tables import table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import LogisticRegression
from inclusive_vi.models.rows import Rows
from inclusive_vi.objectives import DAIS, ELBO, NSDAIS, SLDAIS
from inclusive_vi.posterior.posterior import Posterior

MEAN_FIELD, FULL_RANK = "MeanFieldGaussian", "FullRankGaussian"
RATES = {MEAN_FIELD: 0.03, FULL_RANK: 0.005}

# The name, its family and objective, and the paper's mean rank by ELBO among seven (Table 2).
METHODS = [
    ("MF", MEAN_FIELD, ELBO(draws=8, batch_size=256), "6.60"),
    ("MF, all rows in each update", MEAN_FIELD, ELBO(draws=8), ""),
    ("MVN", FULL_RANK, ELBO(draws=8, batch_size=256), "5.36"),
    ("DAIS-MF, K = 2, one draw", MEAN_FIELD, DAIS(steps=2, draws=1), ""),
    ("NS-DAIS-MF", MEAN_FIELD, NSDAIS(), "5.00"),
    ("NS'-DAIS-MF", MEAN_FIELD, NSDAIS(fresh_batches=True), ""),
    ("SL-DAIS-MF", MEAN_FIELD, SLDAIS(), "2.60"),
    ("NS-DAIS-MVN", FULL_RANK, NSDAIS(), "4.16"),
    ("SL-DAIS-MVN", FULL_RANK, SLDAIS(), "2.20"),
]
# The paper's name, our options, and its gain on Higgs with 256 rows (Table 6).
SURROGATES: list[tuple[str, dict[str, Any], str]] = [
    ("RAND±", {"two_labels": True}, "217.0"),
    ("CS-INIT", {"surrogate": "coreset"}, "213.8"),
    ("CS-FIX", {"surrogate": "coreset", "learn_weights": False}, "136.6"),
    ("KM-INIT±", {"surrogate": "learned_kmeans", "two_labels": True}, "187.4"),
    ("KM-FIX±", {"surrogate": "kmeans", "two_labels": True}, "217.7"),
    ("RAND, `anchor=False` as in the paper", {"anchor": False}, "214.2"),
]


def run(quick: bool) -> str:
    rows, updates, draws = (1000, 4, 16) if quick else (50_000, 400, 1000)
    dataset = covtype(rows)
    starts = {FULL_RANK: train(LogisticRegression(), dataset, FULL_RANK, ELBO(), 0)}
    starts[MEAN_FIELD] = train(LogisticRegression(), dataset, MEAN_FIELD, ELBO(), 0, warm_start=False)
    whitened = starts[FULL_RANK].approximation.family  # one warm start serves both
    starts[MEAN_FIELD].approximation.family.start_at(whitened.centre, whitened.factor, covering=False)

    def fitted(family: str, objective: Any) -> Posterior:
        options = {"start_from": starts[family], "learning_rate": RATES[family]}
        return train(LogisticRegression(), dataset, family, objective, updates, **options)

    ranking, bounds = [], {}
    for name, family, objective, rank in METHODS:
        posterior = fitted(family, objective)
        bounds[name], points = elbo_and_draws(posterior, draws // 4 if type(objective) is DAIS else draws)
        ranking.append(
            [name, with_error(bounds[name]), f"{held_out(posterior, points[:250]).mean():.4f}", rank]
        )
    baseline = float(bounds["MF, all rows in each update"].mean())
    surrogates = [["RAND", with_error(bounds["SL-DAIS-MF"], baseline), "214.2"]]
    for name, options, paper in SURROGATES:
        bound = elbo_and_draws(fitted(MEAN_FIELD, SLDAIS(**options)), draws)[0]
        surrogates.append([name, with_error(bound, baseline), paper])
    return f"""## DAIS on logistic regression (Jankowiak and Phan, 2022)

The first {rows:,} rows of Covertype (lodgepole pine against the rest), K = 8, 256 surrogate rows,
minibatches of 256, 8 draws an update. Much shortened: one run of {updates} updates from a common warm
start, where the paper has 300,000 from a cold one, several repeats and five data sets. The ELBO is on all
training rows; ± is the Monte Carlo error of {draws:,} draws, not a spread between runs. NS-DAIS and SL-DAIS
score their minibatch with the anchor's control variate, which MF and MVN lack. The paper's flow, its full
DAIS with K = 8 and its MCMC baselines were not run.

{table(["method", "ELBO", "test log likelihood", "paper's rank"], ranking)}

Surrogates on the mean-field base, as gains in nats over mean-field on all rows. The paper's gains are on
Higgs, so only their order compares. The anchor gives every surrogate the right gradient and curvature,
which leaves the choice of rows little to do. The coreset here is by sensitivity under q, not that of
Huggins et al.; the neural surrogate is not implemented.

{table(["surrogate", "gain", "paper (Higgs)"], surrogates)}

{_imbalance(dataset, updates // 2, draws // 2)}"""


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
