"""Sparse Gaussian processes: SL-DAIS over a full-rank Gaussian (Tables 3 and 4)."""

from typing import Any, NamedTuple

import numpy as np

import inclusive_vi as ivi
from benchmarks.jankowiak2022.fits import accuracy, covtype, elbo_and_draws, held_out, train
from benchmarks.tools.tables import spread, table
from inclusive_vi import Posterior
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.models import SparseGPClassification, SparseGPRegression
from inclusive_vi.objectives import ELBO, SLDAIS

FURTHER_UPDATES = 1000


class Problem(NamedTuple):
    """`paper` has its gains in ELBO and in the test score."""

    name: str
    points: int
    updates: int
    repeats: int
    paper: tuple[str, str]


PROBLEMS = [
    Problem("precipitation", 64, 10_000, 3, ("127.3 ± 26.6", "0.014 ± 0.003")),
    Problem("precipitation", 128, 6000, 2, ("187.1 ± 26.6", "0.015 ± 0.003")),
    Problem("precipitation", 256, 3000, 1, ("529.5 ± 17.3", "0.039 ± 0.006")),
    Problem("Covertype", 128, 8000, 2, ("616.6 ± 71.8", "0.425 ± 0.045")),
]


def precipitation(split: int) -> Dataset:
    columns = {"target": "precip", "features": ["longitude", "latitude"]}
    return as_dataset(ivi.Table("precipitation.csv", **columns, test_fraction=0.2, split_seed=split))


def compare(problem: Problem, seed: int) -> np.ndarray:
    """The ELBO, test score and room: of the first Gaussian, of that trained further, and of SL-DAIS."""
    classifying = problem.name == "Covertype"
    dataset = covtype() if classifying else precipitation(seed)
    kind = SparseGPClassification if classifying else SparseGPRegression
    gaussian = ELBO(draws=4, batch_size=128)
    annealed = SLDAIS(steps=4, surrogate_rows=512 if classifying else 256, batch_size=128, draws=4)

    def fit(objective: Any, updates: int, **options: Any) -> Posterior:
        model = kind(inducing_points=problem.points)
        return train(model, dataset, None, objective, updates, seed=seed, **options)

    def scores(posterior: Posterior) -> tuple[float, float, float]:
        bounds, points = elbo_and_draws(posterior, 200 if classifying else 2000)
        densities = held_out(posterior, points[: 100 if classifying else 1000])
        score = accuracy(densities) if classifying else float(densities.mean())
        return float(bounds.mean()), score, float(Weights(bounds).log_mean - bounds.mean())

    cold = {"warm_start": False, "learning_rate": 0.02, "patience": problem.updates // 12}
    start = fit(gaussian, problem.updates, graph=problem, **cold)
    further = {"start_from": start, "learning_rate": 0.002}
    fits = (
        start,
        fit(gaussian, FURTHER_UPDATES, graph=problem, **further),
        fit(annealed, FURTHER_UPDATES, **further),
    )
    return np.array([scores(posterior) for posterior in fits])


def run(quick: bool) -> str:
    lines: list[list[list[object]]] = [[], []]
    for problem in [PROBLEMS[0], PROBLEMS[-1]] if quick else PROBLEMS:
        runs = np.array([compare(problem, seed) for seed in range(1 if quick else problem.repeats)])
        for score, digits in enumerate((1, 3)):
            first, further, annealed = runs[..., score].T
            cells = [
                spread(values.tolist(), digits) for values in (first, annealed - first, annealed - further)
            ]
            sizes = [problem.name, problem.points, f"{problem.updates:,}", len(runs)]
            lines[score].append([*(sizes[:2] if score else sizes), *cells, problem.paper[score]])
        lines[0][-1].append(spread(runs[:, 1, 2].tolist(), 1))
    gains = ["Gaussian", "SL-DAIS's gain", "gain at equal updates", "paper's gain"]
    return f"""# Sparse Gaussian processes (Jankowiak and Phan, 2022, Tables 3 and 4)

A full-rank Gaussian is trained with the kernel and the inducing points, on minibatches of 128. SL-DAIS (K = 4; 256
surrogate rows, 512 for Covertype) goes on from there for {FURTHER_UPDATES:,} updates. Its gain is over that start,
as in the paper, and so includes what more training gives anyway. The gain at equal updates is over the Gaussian
trained as much further. ± is the sd between runs, each with its own split of the precipitation table. The paper
averages five or seven splits, after 300,000 updates of each method. Our table has 1,376 training rows of North
American rainfall, and the paper's 8,000 of another index, so those gains are not on one scale. Covertype has 50,000.
Fits with more inducing points get fewer updates, so their ELBOs do not show what more points are worth.

The ELBO on all training rows. "Room" is how far importance sampling puts the log evidence above the ELBO of the
further-trained Gaussian: a low estimate of all that a better q could gain with that kernel.

{table(["data", "inducing points", "updates", "runs", *gains, "room"], lines[0])}

On held-out rows, the log likelihood of a row for precipitation, and the accuracy (%) for Covertype:

{table(["data", "inducing points", *gains], lines[1])}"""
