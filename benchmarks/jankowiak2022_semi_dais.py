"""Robust regression with a latent for each row: Semi-DAIS between mean-field and the oracle (Table 5)."""

import copy
import math

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.jankowiak2022_tools import elbo_and_draws, train, with_error
from benchmarks.tables import table
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import RobustRegression
from inclusive_vi.objectives import ELBO, SemiDAIS
from inclusive_vi.posterior.posterior import Posterior
from inclusive_vi.randomness import Noise

FAMILY = "MeanFieldGaussian"
PAPER = {"pol": ("91.4", "186.3", "360.2"), "elevators": ("136.4", "366.8", "758.0")}


def mean_field(oracle: Posterior, iterations: int, draws: int) -> float:
    """The best ELBO with a Gaussian for each row's log precision too; those have a closed form."""
    family, target, data = (
        copy.deepcopy(oracle.approximation.family),
        oracle.target,
        oracle.dataset.train.take(),
    )

    def elbo(white: Tensor) -> Tensor:
        points, log_q = family().draw(white)
        z = target.space.constrain(points)
        residuals = (data["y"] - z["beta"][:, :1] - z["beta"][:, 1:] @ data["x"].T) / z["sigma"][:, None]
        half = z["nu"] / 2
        shape, rates = half.mean() + 0.5, half.mean() + 0.5 * residuals.square().mean(0)
        constant = (half * half.log() - half.lgamma() - z["sigma"].log()).mean()
        by_row = constant + shape * (shape / rates).log() - shape - 0.5 * shape.log()
        return by_row.sum() + (target.log_prior(points) - log_q).mean()

    def balanced(count: int) -> Tensor:
        """Draws with exact first and second moments."""
        white = torch.linalg.qr(Noise("mean field").normal((count, target.space.size))).Q * math.sqrt(count)
        return torch.cat([white, -white])

    optimizer = torch.optim.LBFGS(family.parameters(), max_iter=iterations, line_search_fn="strong_wolfe")
    white = balanced(32)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -elbo(white)
        loss.backward()
        return loss

    optimizer.step(closure)
    with torch.no_grad():
        return float(elbo(balanced(max(32, draws))))


@torch.no_grad()
def semi_dais_bound(posterior: Posterior, draws: int) -> Tensor:
    parts, rows = posterior.approximation, posterior.dataset.train
    objective, source = parts.objective, Noise("evaluation")
    noises = (objective.noise_for(1, parts.target, parts.family, rows.count, source) for _ in range(draws))
    return torch.cat([objective.bound(parts.target, parts.family, rows.take(), noise)[0] for noise in noises])


def run(quick: bool) -> str:
    updates, draws = (4, 4) if quick else (400, 60)
    lines = []
    for name, paper in PAPER.items():
        rows = {"train_rows": 500} if quick else {}
        dataset = as_dataset(ivi.Table(f"{name}.csv.gz", target="y", standardise_target=True, **rows))
        oracle = train(RobustRegression(), dataset, FAMILY, ELBO(draws=8), updates // 2)
        baseline, bounds = mean_field(oracle, draws, 4 * draws), []
        for steps in (8, 16):
            objective, options = SemiDAIS(steps=steps, batch_size=256, draws=8), {"learning_rate": 0.05}
            fit = train(
                RobustRegression(scale_mixture=True),
                dataset,
                FAMILY,
                objective,
                updates,
                start_from=oracle,
                **options,
            )
            bounds.append(semi_dais_bound(fit, draws))
        bounds.append(elbo_and_draws(oracle, 10 * draws)[0])
        cells = [
            f"{with_error(bound, baseline)} ({theirs})" for bound, theirs in zip(bounds, paper, strict=True)
        ]
        lines.append([name, f"{baseline:.1f}", *cells])
    return f"""## Semi-DAIS (Jankowiak and Phan, 2022, Table 5)

Student-t regression written with a Gamma precision for each row, on all rows, with a mean-field Gaussian
for the shared latents. Figures are gains in ELBO over the fully mean-field optimum, with the paper's in
brackets. The oracle integrates the precisions out. Semi-DAIS is one run of {updates} updates from the
oracle's fit, on minibatches of 256; ± is the Monte Carlo error. The paper has ten runs of 300,000 updates,
and does not state its priors.

{table(["data", "mean-field ELBO", "Semi-DAIS, K = 8", "Semi-DAIS, K = 16", "oracle"], lines)}"""
