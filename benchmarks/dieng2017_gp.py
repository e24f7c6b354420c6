"""Table 2 of Dieng et al. (2017): the test error of Gaussian process classification."""

import itertools

from benchmarks.dieng2017_tools import find_mode, own_points, probit, probit_error, reference_draws, train
from benchmarks.tables import spread, table
from inclusive_vi import Table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import GPClassification
from inclusive_vi.models.rows import Rows
from inclusive_vi.randomness import Noise

#: The table, and the paper's Laplace, EP and CHIVI.
SETS = {
    "Crabs": (
        Table("crabs.csv", target="male", drop="index", standardise=False),
        "0.02",
        "0.02",
        "0.03 ± 0.03",
    ),
    "Sonar": (Table("sonar.csv", target="mine", standardise=False), "0.154", "0.139", "0.055 ± 0.035"),
    "Ionosphere": (
        Table("ionosphere.csv", target="good", standardise=False),
        "0.084",
        "0.08 ± 0.04",
        "0.069 ± 0.034",
    ),
}
_FOLDS = 10
#: Length scales, in units of the root of the number of features, and amplitudes.
_GRID = list(itertools.product((0.25, 0.5, 1.0, 2.0), (1.0, 4.0, 16.0)))


def fold(rows: Rows, number: int) -> tuple[Rows, Rows]:
    """Training and held-out rows, standardised by the first."""
    held_out = Noise("folds").permutation(rows.count) % _FOLDS == number
    x, y = rows.take()["x"], rows.take()["y"]
    x = (x - x[~held_out].mean(0)) / x[~held_out].std(0, correction=0)
    return Rows({"x": x[~held_out], "y": y[~held_out]}), Rows({"x": x[held_out], "y": y[held_out]})


def errors(training: Rows, held_out: Rows) -> tuple[float, float, float]:
    """Of CHIVI and of HMC, and the latter's R-hat."""
    model, rows, test = GPClassification(), training.take(), held_out.take()
    fitted = train(model, Dataset(training), "MeanFieldGaussian", "CHIVI", max_steps=125)
    exact, r_hat = reference_draws(model.design(rows["x"]), probit(rows["y"]), moves=100)
    design = model.design(test["x"])
    return probit_error(own_points(fitted), design, test["y"]), probit_error(exact, design, test["y"]), r_hat


def error_with_hindsight(training: Rows, held_out: Rows) -> float:
    """The least error on a grid of kernels, each predicting from its posterior's mode."""
    rows, test, found = training.take(), held_out.take(), []
    for length, amplitude in _GRID:
        model = GPClassification(length_scale=length * rows["x"].shape[1] ** 0.5, amplitude=amplitude)
        model.setup(training.schema())
        model.double().initialise(training)
        mode = find_mode(model.design(rows["x"]), probit(rows["y"]))[0]
        found.append(probit_error(mode[None], model.design(test["x"]), test["y"]))
    return min(found)


def run(quick: bool) -> str:
    lines, worst, count = [], 0.0, 2 if quick else _FOLDS
    for name, (source, *published) in SETS.items():
        rows = source.load().train
        folds = [fold(rows, number) for number in range(count)]
        chivi, exact, r_hats = zip(*itertools.starmap(errors, folds), strict=True)
        hindsight = list(itertools.starmap(error_with_hindsight, folds))
        lines.append([name, *published, spread(chivi), spread(exact), spread(hindsight)])
        worst = max(worst, *r_hats)
    header = [
        "Data",
        "Paper: Laplace",
        "Paper: EP",
        "Paper: CHIVI",
        "CHIVI",
        "HMC",
        "Best kernel in hindsight",
    ]
    return f"""## Gaussian process classification by CHIVI (Dieng et al., 2017, Table 2)

Test error as mean ± sd over {count} of {_FOLDS} folds. CHIVI trains an uncorrected mean-field q over the
kernel's eigenvectors for up to 125 updates, with the kernel chosen from the training rows. HMC samples the
exact posterior under the same kernel (800 draws, largest R-hat {worst:.2f}). The paper does not say what
its grid search scored. The last column is no fair test: it picks the best of {len(_GRID)} kernels on each
fold's own held-out rows, predicting from the posterior's mode, to show how far a choice of kernel could
move the figure.

{table(header, lines)}"""
