"""The experiments of Kim et al. (2021), with our control variate added to each."""

import statistics
from functools import partial

import torch

import inclusive_vi as ivi
from benchmarks.repeats import Repeats
from benchmarks.tables import spread, table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.families.density import Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels import CIS, ParallelIMH
from inclusive_vi.objectives import ELBO, MSC, SNIS, Objective, SNISWithHMC
from inclusive_vi.randomness import Noise

SETS = {"pima": "diabetes", "heart": "disease", "german": "bad_credit"}


def score_climbers(draws: int) -> dict[str, MSC]:
    plain = partial(MSC, control_variate=False)
    return {
        "CIS": plain(CIS(proposals=draws, rao_blackwellise=False)),
        "CIS, Rao-Blackwellised": plain(CIS(proposals=draws)),
        "parallel IMH": plain(ParallelIMH(chains=draws)),
        "parallel IMH, control variate": MSC(ParallelIMH(chains=draws)),
    }


def all_methods() -> dict[str, Objective]:
    others = {
        "SNIS": SNIS(draws=10, control_variate=False),
        "SNIS with HMC": SNISWithHMC(draws=10, control_variate=False),
        "ELBO": ELBO(draws=10),
    }
    return score_climbers(10) | others


def gaussian(repeats: int, updates: int) -> str:
    columns = []
    for draws in (4, 16, 64):
        column = []
        for objective in score_climbers(draws).values():
            q = (
                Repeats(ivi.models.Gaussian([0.5] * 100), Dataset(), objective, repeats)
                .train_to(updates)
                .family
            )
            kl = (q.log_scale + (1 + (q.loc - 0.5) ** 2) / (2 * (2 * q.log_scale).exp()) - 0.5).sum(1)
            column.append(f"{kl.median():.3g}")
        columns.append(column)
    return table(["kernel", "N = 4", "N = 16", "N = 64"], zip(score_climbers(1), *columns, strict=True))


def conditional_variance(objective: MSC, shift: float, count: int = 2**12) -> float:
    """Of the score in q's mean, given the state: one draw from p for each chain, the same in all `count` steps."""
    kernel, noise = objective.chosen_kernel, Noise("variance")
    loc = torch.full((count, 1), shift, dtype=torch.float64, requires_grad=True)
    q = Transported([Diagonal(loc, torch.full_like(loc, 2.0**0.5).log())])
    position = noise.normal((kernel.chains, 1, 1)).expand(-1, count, -1)
    drawn = {name: noise.normal(shape) for name, shape in kernel.noise_shapes((count,), 1, 1).items()}

    def log_density(points: torch.Tensor) -> torch.Tensor:
        return -0.5 * points.square().sum(-1)

    _, info = kernel.step(kernel.init(position, log_density(position)), log_density, q, drawn)
    weights = info.controlled_weights if objective.control_variate else info.weights
    return float(torch.autograd.grad((weights * info.log_q).sum() / kernel.chains, loc)[0].var())


def variances() -> str:
    counts = (2, 8, 32, 128)
    rows = [
        [shift, name, *(f"{conditional_variance(score_climbers(n)[name], shift):.2g}" for n in counts)]
        for shift in (0.0, 4.0)
        for name in score_climbers(1)
    ]
    return table(["mean of q", "kernel", *(f"N = {n}" for n in counts)], rows)


def logistic(repeats: int, updates: int) -> str:
    rows, stops = [], (updates // 8, updates // 2, updates)
    for name, target in SETS.items():
        dataset = ivi.Table(f"{name}.csv", target=target).load()
        for method, objective in all_methods().items():
            fits = Repeats(
                ivi.models.HierarchicalLogisticRegression(), dataset, objective, repeats, held_out=0.1
            )
            tails = [f"{pareto_k(fits.train_to(stop).log_weights(500)).median():.2f}" for stop in stops]
            errors, densities = fits.held_out_scores()
            rows.append(
                [name, method, spread([1 - error for error in errors]), spread(densities), ", ".join(tails)]
            )
    return table(["data", "method", "accuracy", "log predictive density", f"median k-hat at {stops}"], rows)


def radon(repeats: int, updates: int) -> str:
    columns = {"target": "log_radon", "features": ["floor"], "groups": ["county"], "standardise": False}
    dataset, rows = ivi.Table("radon.csv", **columns).load(), []
    for method, objective in all_methods().items():
        log_weights = (
            Repeats(ivi.models.Radon(), dataset, objective, repeats).train_to(updates).log_weights(2000)
        )
        estimates = Weights(log_weights).log_mean.tolist()
        rows.append([method, f"{statistics.median(estimates):.1f}", f"{pareto_k(log_weights).median():.2f}"])
    default = ivi.fit(ivi.models.Radon(), dataset)
    evidence = default.evidence()
    estimate = f"{evidence.estimate:.2f} ± {evidence.standard_error:.2f}"
    rows.append(["our default fit, one run", estimate, f"{default.diagnostics().pareto_k:.2f}"])
    return table(["method", "log evidence", "k-hat"], rows)


def run(quick: bool) -> str:
    repeats, updates = (5, 2000) if quick else (100, 10_000)
    return f"""## Parallel independent Metropolis (Kim et al., 2021)

The paper's plain algorithms: a mean-field q from N(0, I), Adam 0.01, the last iterate, no correction. {repeats}
repeats of {updates:,} updates, where the paper has 100 of 10,000. N counts fresh proposals. The paper gives
these results as plots only, so its findings are quoted in words.

A 100-dimensional unit Gaussian with mean 0.5: the median of KL(p || q), which starts at 12.5. The paper finds parallel
IMH ahead of both CIS kernels at every N.

{gaussian(repeats, updates)}

The variance of the score given the state (Figure 7), for p = N(0, 1) and q of variance 2, from 4,096 steps. The
paper finds that with a distant q the variance of CIS can grow with N, while that of parallel IMH falls.

{variances()}

Hierarchical logistic regression with N = 10, on held-out tenths (mean ± sd). The paper finds parallel IMH the fastest
to converge, and the ELBO's k-hat the slowest to fall.

{logistic(repeats, updates)}

Radon with N = 10: the median importance estimate from 2,000 draws. The exact log evidence is -1105.87. Our model is
non-centred and the paper's is centred; it finds parallel IMH the most accurate.

{radon(repeats, updates)}
"""
