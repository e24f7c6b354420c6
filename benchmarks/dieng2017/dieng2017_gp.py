"""Table 2 of Dieng et al. (2017): the test error of Gaussian process classification."""

import itertools

import torch

from benchmarks.tools.tables import spread, table
from benchmarks.tools.uncorrected import find_mode, own_points, probit, probit_error, reference_draws, train
from inclusive_vi import Table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.models import GPClassification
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
#: Length scales, in units of the root of the features' total variance, and amplitudes.
_GRID = list(itertools.product((0.18, 0.25, 0.35, 0.5, 0.7, 1.0, 2.0), (1.0, 4.0, 16.0)))


def fold(name: str, number: int, standardise: bool = True) -> tuple[Rows, Rows]:
    """Training and held-out rows, standardised by the first."""
    rows = SETS[name][0].load().train
    held_out = Noise("folds").permutation(rows.count) % _FOLDS == number
    x, y = rows.take()["x"], rows.take()["y"]
    if standardise:
        x = (x - x[~held_out].mean(0)) / x[~held_out].std(0, correction=0)
    return Rows({"x": x[~held_out], "y": y[~held_out]}), Rows({"x": x[held_out], "y": y[held_out]})


def measure_fold(name: str, number: int) -> tuple[float, float, float]:
    """The errors of CHIVI and of HMC, and the latter's R-hat."""
    training, held_out = fold(name, number)
    model, rows, test = GPClassification(), training.take(), held_out.take()
    fitted = train(model, Dataset(training), "MeanFieldGaussian", "CHIVI", max_steps=125)
    exact, r_hat = reference_draws(model.design(rows["x"]), probit(rows["y"]), moves=100)
    design = model.design(test["x"])
    return probit_error(own_points(fitted), design, test["y"]), probit_error(exact, design, test["y"]), r_hat


def measure_kernels(name: str, number: int, standardise: bool) -> list[float]:
    """The error of each kernel on the grid, predicting from its posterior's mode."""
    training, held_out = fold(name, number, standardise)
    rows, test, found = training.take(), held_out.take(), []
    for length, amplitude in _GRID:
        model = GPClassification(
            length_scale=length * float(rows["x"].var(0).sum().sqrt()), amplitude=amplitude
        )
        model.setup(training.schema())
        model.double().initialise(training)
        mode = find_mode(model.design(rows["x"]), probit(rows["y"]))[0]
        found.append(probit_error(mode[None], model.design(test["x"]), test["y"]))
    return found


def hindsight(name: str, count: int) -> str:
    lines = []
    for label, standardise in (("standardised", True), ("raw", False)):
        errors = torch.tensor([measure_kernels(name, number, standardise) for number in range(count)])
        best = errors[:, errors.mean(0).argmin()], errors.amin(1)
        lines.append([label, *(spread(values.tolist()) for values in best)])
    return table([f"{name}'s features", "Best kernel for all folds", "Best kernel for each fold"], lines)


def run(quick: bool) -> str:
    lines, worst, count = [], 0.0, 2 if quick else _FOLDS
    for name, (_, *published) in SETS.items():
        chivi, exact, r_hats = zip(*(measure_fold(name, number) for number in range(count)), strict=True)
        lines.append([name, *published, spread(chivi), spread(exact)])
        worst = max(worst, *r_hats)
    return f"""# Gaussian process classification by CHIVI (Dieng et al., 2017, Table 2)

Test error as mean ± sd over {count} of {_FOLDS} folds, with standardised features. CHIVI trains an uncorrected
mean-field q over the kernel's eigenvectors for up to 125 updates, with the kernel chosen from the training
rows. HMC samples the exact posterior under the same kernel (800 draws, largest R-hat {worst:.2f}). The paper takes
its Laplace and EP figures from earlier publications.

{table(["Data", "Paper: Laplace", "Paper: EP", "Paper: CHIVI", "CHIVI", "HMC"], lines)}

The paper gives neither its preprocessing nor what its grid search of kernels scored. To show how far those two
could move Sonar's figure, this table picks among {len(_GRID)} kernels by the held-out rows themselves, predicting
from the posterior's mode. It is no fair test.

{hindsight("Sonar", count)}"""
