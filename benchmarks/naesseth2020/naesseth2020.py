"""Figure 1 and Table 1 of Naesseth, Lindsten and Blei (2020)."""

import torch
from scipy.stats import skewnorm
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.tools import uncorrected
from benchmarks.tools.plots import band, panels, save
from benchmarks.tools.repeats import Repeats, checkpoints, training_masks
from benchmarks.tools.tables import spread, table
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.families.density import Density, Transported
from inclusive_vi.families.maps import Diagonal
from inclusive_vi.kernels import CIS, KernelInfo
from inclusive_vi.kernels.kernel import State
from inclusive_vi.modelling.target import LogDensityFunction
from inclusive_vi.objectives import ELBO, MSC, SNIS

# The file, its target, and the paper's errors for IS, MSC, MSC with the prior as proposal, and EP.
SETS = {
    "Pima": ("pima.csv", "diabetes", ("0.229 ± 0.047", "0.227 ± 0.046", "0.456 ± 0.093", "0.227 ± 0.048")),
    "Ionosphere": (
        "ionosphere.csv",
        "good",
        ("0.115 ± 0.054", "0.117 ± 0.053", "0.182 ± 0.070", "0.115 ± 0.053"),
    ),
    "Heart": (
        "heart_cleveland.csv",
        "disease",
        ("0.163 ± 0.066", "0.160 ± 0.063", "0.342 ± 0.11", "0.161 ± 0.066"),
    ),
}
_RUNS = 100
_PRIOR, _PRIOR_SPLITS = "MSC, prior as proposal", 20


class PriorCIS(CIS):
    """Proposes from N(0, I), and scores the chosen draw under q."""

    def step(
        self, state: State, log_density: LogDensityFunction, q: Density, noise: State
    ) -> tuple[State, KernelInfo]:
        zero: Tensor = torch.zeros_like(state["position"][0, 0])
        state, info = super().step(state, log_density, Transported([Diagonal(zero, zero)]), noise)
        log_q = q.log_prob(state["position"])[None]
        return state, KernelInfo(log_q, torch.ones_like(log_q), torch.ones_like(log_q), info.statistics)


SKEW_METHODS = {
    "MSC": MSC(CIS(proposals=1), control_variate=False),
    "self-normalised IS": SNIS(draws=2, control_variate=False),
    "ELBO": ELBO(draws=2),
}
PROBIT_METHODS = {
    "IS": SNIS(draws=10, control_variate=False),
    "MSC": MSC(CIS(proposals=9), control_variate=False),
    _PRIOR: MSC(PriorCIS(proposals=9), control_variate=False),
}


def measure_skew_normal(method: str, updates: int) -> tuple[list[int], Tensor]:
    """Checkpoints, and q at each: (checkpoints, mean and sd, runs)."""
    fits = Repeats(ivi.models.SkewNormal(), Dataset(), SKEW_METHODS[method], _RUNS, updates, decay=True)
    stops = checkpoints(10, updates, 60)
    return stops, torch.stack([fits.train_to(stop).moments()[..., 0] for stop in stops])


def skew_normal(updates: int) -> str:
    model = ivi.models.SkewNormal()
    exact = skewnorm(model.shape, model.location, model.scale)
    (figure, both), rows = panels(2, width=4.5), [["the target", f"{exact.mean():.3f}", f"{exact.std():.3f}"]]
    for method in SKEW_METHODS:
        stops, course = measure_skew_normal(method, updates)
        for axes, values in zip(both, course.unbind(1), strict=True):
            band(axes, stops, values, method)
        rows.append([method, *map(spread, course[-1].tolist())])
    for axes, name, level in zip(both, ("mean", "sd"), (exact.mean(), exact.std()), strict=True):
        axes.axhline(level, color="black", linestyle=":", label="the target's")
        axes.set(xscale="log", xlabel="update", ylabel=f"{name} of q")
    picture = save(figure, "skew_normal", "The mean and sd of q during training")
    return f"{picture}\n\n{table(['at the last update', 'mean', 'sd'], rows)}"


def measure_probit(name: str, method: str, splits: int, updates: int) -> list[float]:
    path, target, _ = SETS[name]
    model, dataset = ivi.models.ProbitRegression(), ivi.Table(path, target=target, standardise=False).load()
    # A chain that proposes from the prior sticks, and q shrinks onto it further than single precision can follow.
    options = {"held_out": 0.1, "first_log_scale": 0.5, "dtype": "float64" if method == _PRIOR else "float32"}
    fits = Repeats(model, dataset, PROBIT_METHODS[method], splits, updates, **options)
    return fits.train_to(updates, averaged=150).held_out_errors().tolist()


def measure_mode(name: str, splits: int) -> list[float]:
    """The error of the posterior's mode, which tells how hard these splits are."""
    path, target, _ = SETS[name]
    rows = ivi.Table(path, target=target, standardise=False).load().train.take()
    design, y = torch.nn.functional.pad(rows["x"], (1, 0), value=1.0), rows["y"]
    return [
        uncorrected.probit_error(
            uncorrected.find_mode(design[used], uncorrected.probit(y[used]))[0][None], design[~used], y[~used]
        )
        for used in training_masks(splits, len(y), 0.1)
    ]


def probit(splits: int, updates: int) -> str:
    rows = []
    for name, (*_, (*published, papers_ep)) in SETS.items():
        rows.append([name])
        for method, paper in zip(PROBIT_METHODS, published, strict=True):
            count = min(splits, _PRIOR_SPLITS) if method == _PRIOR else splits
            rows[-1] += [spread(measure_probit(name, method, count, updates)), paper]
        rows[-1] += [spread(measure_mode(name, splits)), papers_ep]
    titles = [title for method in PROBIT_METHODS for title in (method, "paper")]
    return table(["data", *titles, "posterior mode", "paper's EP"], rows)


def run(quick: bool) -> str:
    # Raw features need all the updates, so the quick mode saves on splits.
    splits, updates, long_run = (10, 10_000, 10_000) if quick else (100, 10_000, 100_000)
    return f"""# Markovian score climbing (Naesseth et al., 2020)

The paper's plain algorithm: a mean-field q, with no warm start, control variate or correction.

## Figure 1: a Gaussian fitted to a skew normal

Two draws a step, from N(0, 1), for {long_run:,} updates. Adam's step falls from 0.01 by this package's schedule;
the authors' code runs plain SGD for a million. The inclusive divergence is least at the target's own mean and
sd, and the paper finds that MSC reaches them while importance sampling leaves the sd too small. Lines are
medians of {_RUNS} runs, bands their middle 80%, and the table has mean ± sd.

{skew_normal(long_run)}

## Table 1: probit regression

Test error as mean ± sd over {splits} random 90/10 splits; the paper has 100. The set-up is that of the
authors' code: raw features, an intercept, ten draws a step, a first log sd of 0.5, and {updates:,} updates of
Adam 0.01, the last 150 averaged. That code has no version with the prior as proposal; ours scores only the
chosen draw, and has {min(splits, _PRIOR_SPLITS)} splits. The posterior's mode, by Newton's method on the same
splits, shows how much of a gap from the paper is the luck of the splits. On Pima's raw features a few splits
have not converged when the updates end, which raises the mean and the sd.

{probit(splits, updates)}
"""
