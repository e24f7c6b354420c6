"""Table 1 of Dieng et al. (2017): the test error of probit regression."""

import torch

from benchmarks.dieng2017_tools import own_points, probit, probit_error, reference_draws, train
from benchmarks.tables import spread, table
from inclusive_vi import Table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import ProbitRegression
from inclusive_vi.models.rows import Rows
from inclusive_vi.objectives import CHIVI, ELBO
from inclusive_vi.randomness import Noise

#: The file, its target, our number of splits, and the paper's BBVI and CHIVI.
SETS = {
    "Pima": ("pima.csv", "diabetes", 10, "0.235 ± 0.006", "0.222 ± 0.048"),
    "Ionosphere": ("ionosphere.csv", "good", 10, "0.123 ± 0.008", "0.116 ± 0.05"),
    "Madelon": ("madelon.csv.gz", "label", 2, "0.457 ± 0.005", "0.453 ± 0.029"),
    "Covertype": ("covtype.csv.gz", "lodgepole_pine", 2, "0.157 ± 0.01", "0.154 ± 0.014"),
}
_MOST_ROWS = 4000


def one_split(path: str, target: str, seed: int) -> list[float]:
    """The errors in the table's order, and the reference's R-hat."""
    loaded = Table(path, target=target, test_fraction=0.1, split_seed=seed).load()
    assert loaded.test is not None
    rows, test = (
        loaded.train.take(Noise(seed).permutation(loaded.train.count)[:_MOST_ROWS]),
        loaded.test.take(),
    )
    design, test_design = (torch.nn.functional.pad(part["x"], (1, 0), value=1.0) for part in (rows, test))
    methods = [
        (ELBO(), {}),
        (CHIVI(), {"max_steps": 200}),
        (CHIVI(draws=32, batch_size=64, subset_average=True), {"max_steps": 2000, "stop": False}),
    ]
    draws = [
        own_points(
            train(ProbitRegression(), Dataset(Rows(rows)), "MeanFieldGaussian", method, seed=seed, **options)
        )
        for method, options in methods
    ]
    exact, r_hat = reference_draws(design, probit(rows["y"]), moves=80)
    return [*(probit_error(points, test_design, test["y"]) for points in (*draws, exact)), r_hat]


def run(quick: bool) -> str:
    lines, worst = [], 0.0
    for name, (path, target, splits, *published) in list(SETS.items())[: 2 if quick else None]:
        *errors, r_hats = zip(
            *(one_split(path, target, seed) for seed in range(2 if quick else splits)), strict=True
        )
        lines.append([name, len(r_hats), *published, *map(spread, errors)])
        worst = max(worst, *r_hats)
    header = ["Data", "Splits", "Paper: BBVI", "Paper: CHIVI", "ELBO", "CHIVI", "CHIVI, batches of 64", "HMC"]
    return f"""## Probit regression by CHIVI (Dieng et al., 2017, Table 1)

Test error of an uncorrected mean-field q, as mean ± sd over random 90/10 splits; the paper has 50 splits.
Features are standardised and the prior is N(0, I). CHIVI takes all rows for up to 200 updates, or the paper's
2,000 subset-average batches, with 32 draws. HMC samples the exact posterior on the same splits (640 draws,
largest R-hat {worst:.2f}). Our Covertype is not the paper's task: it tells cover type 2 from the rest, on
{_MOST_ROWS:,} training rows.

{table(header, lines)}"""
