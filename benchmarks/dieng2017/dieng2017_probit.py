"""Table 1 of Dieng et al. (2017): the test error of probit regression."""

import functools

import torch
from torch import Tensor

from benchmarks.tools.tables import spread, table
from benchmarks.tools.uncorrected import find_mode, own_points, probit, probit_error, reference_draws, train
from inclusive_vi import Table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.rows import Batch, Rows
from inclusive_vi.models import ProbitRegression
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


@functools.cache
def whole_table(name: str) -> Batch:
    path, target, *_ = SETS[name]
    return Table(path, target=target, standardise=False).load().train.take()


def scaled(rows: Batch, index: Tensor, training: Tensor) -> Batch:
    """Standardised by the training rows, except for indicators.

    A rare one, standardised, puts a steep wall in the posterior, along which HMC does not mix.
    """
    x, known = rows["x"][index], rows["x"][training]
    indicator = ((rows["x"] == 0) | (rows["x"] == 1)).all(0)
    return {"x": x.where(indicator, (x - known.mean(0)) / known.std(0)), "y": rows["y"][index]}


def with_intercept(rows: Batch) -> Tensor:
    return torch.nn.functional.pad(rows["x"], (1, 0), value=1.0)


def measure_split(name: str, seed: int) -> list[float]:
    """The errors in the table's order, and the reference's R-hat."""
    whole = whole_table(name)
    held_out, training = Noise(seed).permutation(len(whole["y"])).tensor_split([round(len(whole["y"]) / 10)])
    rows, test = (scaled(whole, index, training) for index in (training[:_MOST_ROWS], held_out))
    design, test_design = with_intercept(rows), with_intercept(test)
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


def measure_training_error(name: str) -> float:
    """Of the posterior's mode, fitted to all rows and scored on them."""
    everything = torch.arange(len(whole_table(name)["y"]))
    rows = scaled(whole_table(name), everything, everything)
    design = with_intercept(rows)
    return probit_error(find_mode(design, probit(rows["y"]))[0][None], design, rows["y"])


def run(quick: bool) -> str:
    lines, worst = [], 0.0
    for name, (_, _, splits, *published) in SETS.items():
        *errors, r_hats = zip(
            *(measure_split(name, seed) for seed in range(1 if quick else splits)), strict=True
        )
        lines.append([name, len(r_hats), *published, *map(spread, errors)])
        worst = max(worst, *r_hats)
    header = ["Data", "Splits", "Paper: BBVI", "Paper: CHIVI", "ELBO", "CHIVI", "CHIVI, batches of 64", "HMC"]
    return f"""# Probit regression by CHIVI (Dieng et al., 2017, Table 1)

Test error of an uncorrected mean-field q, as mean ± sd over random 90/10 splits; the paper has 50 splits.
Features other than indicators are standardised, and the prior is N(0, I). CHIVI takes all rows for up to 200
updates, or the paper's 2,000 subset-average batches, with 32 draws. HMC samples the exact posterior on the same
splits (640 draws, largest R-hat {worst:.2f}).

{table(header, lines)}

Covertype's gap from the paper is unexplained. The paper tells "class 1" from the rest; our file labels only cover
type 2, and we train on {_MOST_ROWS:,} of its rows. Fitted to all {len(whole_table("Covertype")["y"]):,} and scored on
those same rows, the posterior's mode has an error of {measure_training_error("Covertype"):.3f}, which shows how
far more rows could take this model on our task."""
