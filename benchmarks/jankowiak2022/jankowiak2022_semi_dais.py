"""Robust regression with a latent for each row: Semi-DAIS between mean-field and the oracle (Table 5)."""

import copy
import math

import torch
from scipy.optimize import brentq
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.jankowiak2022.fits import MEAN_FIELD, elbo_and_draws, train
from benchmarks.tools.tables import spread, table
from inclusive_vi import Posterior
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models import RobustRegression
from inclusive_vi.objectives import ELBO, SemiDAIS
from inclusive_vi.randomness import Noise

# Gains at K = 8, at K = 16 and of the oracle, each with its standard error.
PAPER = {
    "pol": ((91.4, 3.3), (136.4, 3.6), (360.2, 2.6)),
    "elevators": ((186.3, 5.3), (366.8, 5.5), (758.0, 2.5)),
}
UPDATES, DRAWS = 300, 32


def row_gap(degrees: float) -> float:
    """The nats that the best Gaussian loses on a row's log precision, which is log-Gamma given the rest."""
    shape = (degrees + 1) / 2
    return math.lgamma(shape) - (shape - 0.5) * math.log(shape) + shape - 0.5 * math.log(2 * math.pi)


def mean_field(oracle: Posterior) -> float:
    """The best ELBO with a Gaussian for each row's log precision too; those have a closed form."""
    family, target = copy.deepcopy(oracle.fitted.approximation.family), oracle.fitted.target
    data = oracle.fitted.dataset.train.take()

    def elbo(white: Tensor) -> Tensor:
        points, log_q = family().draw(white)
        z = target.space.constrain(points)
        residuals = (data["y"] - z["beta"][:, :1] - z["beta"][:, 1:] @ data["x"].T) / z["sigma"][:, None]
        half = target.model.degrees(z) / 2
        shape, rates = half.mean() + 0.5, half.mean() + 0.5 * residuals.square().mean(0)
        constant = (half * half.log() - half.lgamma() - z["sigma"].log()).mean()
        by_row = constant + shape * (shape / rates).log() - shape - 0.5 * shape.log()
        return by_row.sum() + (target.log_prior(points) - log_q).mean()

    def balanced(count: int) -> Tensor:
        """Draws with exact first and second moments."""
        white = torch.linalg.qr(Noise("mean field").normal((count, target.space.size))).Q * math.sqrt(count)
        return torch.cat([white, -white])

    optimizer = torch.optim.LBFGS(family.parameters(), max_iter=60, line_search_fn="strong_wolfe")
    white = balanced(32)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -elbo(white)
        loss.backward()
        return loss

    optimizer.step(closure)
    with torch.no_grad():
        return float(elbo(balanced(240)))


@torch.no_grad()
def semi_dais_bound(posterior: Posterior) -> float:
    parts, rows = posterior.fitted.approximation, posterior.fitted.dataset.train
    objective, source = parts.objective, posterior.fitted.noise("evaluation")
    noises = (objective.noise_for(1, parts.target, parts.family, rows.count, source) for _ in range(DRAWS))
    bounds = [objective.bound(parts.target, parts.family, rows.take(), noise)[0] for noise in noises]
    return float(torch.cat(bounds).mean())


def compare(dataset: Dataset, degrees: float | None, repeats: int) -> list[str]:
    """nu, the gap that it implies, and the gains at K = 8, at K = 16 and of the oracle."""
    oracle = train(RobustRegression(degrees_of_freedom=degrees), dataset, MEAN_FIELD, ELBO(draws=8), 200)
    baseline, (bounds, points) = mean_field(oracle), elbo_and_draws(oracle, 600)
    nu = float(oracle.model.degrees(oracle.fitted.target.space.constrain(points)).mean())
    cells = [f"{nu:.1f}, {'fixed' if degrees else 'inferred'}", f"{dataset.train.count * row_gap(nu):.1f}"]
    for steps in (8, 16):
        model = RobustRegression(degrees_of_freedom=degrees, scale_mixture=True)
        objective, options = (
            SemiDAIS(steps=steps, batch_size=256),
            {"start_from": oracle, "warm_start": False, "learning_rate": 0.05},
        )
        fits = (
            train(model, dataset, MEAN_FIELD, objective, UPDATES, seed=seed, **options)
            for seed in range(repeats)
        )
        cells.append(spread([semi_dais_bound(fit) - baseline for fit in fits], 1))
    return [*cells, f"{bounds.mean() - baseline:.1f}"]


def run(quick: bool) -> str:
    repeats, lines = 1 if quick else 2, []
    for name, paper in PAPER.items():
        dataset = as_dataset(ivi.Table(f"{name}.csv.gz", target="y", standardise_target=True))
        implied = brentq(lambda nu, gap: row_gap(nu) - gap, 2, 100, (paper[-1][0] / dataset.train.count,))
        lines += [[name, *compare(dataset, degrees, repeats)] for degrees in (None, implied)]
        lines.append([f"{name}, paper", "not stated", "", *(f"{gain} ± {error}" for gain, error in paper)])
    header = ["data", "nu", "expected loss", "Semi-DAIS, K = 8", "Semi-DAIS, K = 16", "oracle"]
    return f"""# Semi-DAIS (Jankowiak and Phan, 2022, Table 5)

Student-t regression written with a Gamma precision for each row, on all rows, with a mean-field Gaussian for
the shared latents. Figures are gains in ELBO over the fully mean-field optimum. The oracle integrates the
precisions out. Semi-DAIS has {UPDATES} updates from the oracle's fit, on minibatches of 256, and is scored by
{DRAWS} draws on all rows; runs: {repeats}, ± their sd. The paper has ten runs of 300,000 updates.

What there is to gain is set by the degrees of freedom nu, which the paper does not state. A Gaussian loses
about 1 / (6 (nu + 1)) nats on each row's log precision; "expected loss" is the exact form, over all rows.
So each table is fitted twice: with nu inferred, as the shipped configs do, and with nu fixed where that loss
equals the gain of the paper's oracle. There the oracles agree by construction, and the Semi-DAIS columns are the
comparison. An inferred nu lets mean-field raise it and lose less than expected. Our rows start from a Gaussian at
their mode given each draw, where the paper learns one for each row.

{table(header, lines)}"""
