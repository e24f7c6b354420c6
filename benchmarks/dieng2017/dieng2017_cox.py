"""Table 3 of Dieng et al. (2017): the error of a Cox process's posterior sd, against HMC."""

import torch
from torch import Tensor

from benchmarks.tools.tables import table
from benchmarks.tools.uncorrected import own_points, reference_draws, train
from inclusive_vi import Table
from inclusive_vi.data import PointPattern
from inclusive_vi.models import CoxProcess

_COURT = PointPattern(window=[-25, 25, 0, 40], cells=[20, 16])
#: The table, and the paper's CHIVI / BBVI.
PATTERNS = {
    "Curry": (Table("nba_shots.csv", where={"player": "Stephen Curry"}, layout=_COURT), "0.060 / 0.066"),
    "James": (Table("nba_shots.csv", where={"player": "LeBron James"}, layout=_COURT), "0.0825 / 0.0812"),
    "Jordan": (Table("nba_shots.csv", where={"player": "DeAndre Jordan"}, layout=_COURT), ""),
    "Pines": (Table("finpines.csv", layout=PointPattern(window=[-5, 5, -8, 2])), ""),
}
OBJECTIVES = ("CHIVI", "MSC", "ELBO")
FAMILIES = {"MeanFieldGaussian": 0.01, "FullRankGaussian": 0.003}  # with their step sizes
_UPDATES, _MOVES = 200, 1000


def one_pattern(source: Table) -> list[list[str]]:
    """For each family: the reference's mean sd, its own error and R-hat, and each objective's error."""
    dataset, model = source.load(), CoxProcess()
    fits = {
        family: [
            train(model, dataset, family, name, max_steps=_UPDATES, learning_rate=rate) for name in OBJECTIVES
        ]
        for family, rate in FAMILIES.items()
    }
    space, cells = fits["MeanFieldGaussian"][0].fitted.target.space, dataset.train.take()

    def log_intensity(points: Tensor) -> Tensor:
        return model.log_intensity(space.constrain(points))[..., cells["cell_y"], cells["cell_x"]]

    identity = torch.eye(space.size, dtype=torch.float64)
    design = (log_intensity(identity) - log_intensity(0 * identity)).mT
    offset = model.log_mean_count
    draws, r_hat = reference_draws(
        design, lambda values: cells["y"] * values - (offset + values).exp(), _MOVES
    )
    exact = log_intensity(draws).std(0)
    first, second = (log_intensity(half).std(0) for half in draws.chunk(2))
    reference = [f"{exact.mean():.3f}", f"{(first - second).abs().mean() / 2:.3f}", f"{r_hat:.2f}"]
    lines = []
    for family, posteriors in fits.items():
        found = [log_intensity(own_points(posterior, 8000)).std(0) for posterior in posteriors]
        errors = [f"{(sd - exact).abs().mean():.3f} ({(sd / exact).mean():.2f})" for sd in found]
        lines.append([family, *errors, *reference])
    return lines


def run(quick: bool) -> str:
    patterns = list(PATTERNS.items())[: 1 if quick else None]
    lines = [[name, *line, paper] for name, (source, paper) in patterns for line in one_pattern(source)]
    header = [
        "Points",
        "Family",
        *OBJECTIVES,
        "HMC's mean sd",
        "HMC's own error",
        "R-hat",
        "Paper: CHIVI / BBVI",
    ]
    return f"""# The Cox process's posterior sd (Dieng et al., 2017, Table 3)

The mean absolute error over cells of the posterior sd of the log intensity, against 8,000 HMC draws; in
brackets, the mean ratio of the two sds. Each q is uncorrected, after up to {_UPDATES} updates from the warm
start, with one seed. The court has 20 x 16 cells and the pines 16 x 16. The paper gives neither its grid
and kernel nor the scale of its error, so only the order of its methods can be compared. Our data lacks its
other two players, Cousins and Duncan.

{table(header, lines)}"""
