"""Figures 2 to 5 of Kim et al. (2021): hierarchical logistic regression, and the evidence of radon."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

import inclusive_vi as ivi
from benchmarks.kim2021.methods import METHODS
from benchmarks.tools.plots import band, panels, save
from benchmarks.tools.repeats import Repeats, checkpoints
from benchmarks.tools.tables import spread, table
from inclusive_vi.estimators.pareto import pareto_k
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.modelling.latent import Values
from inclusive_vi.modelling.rows import Batch

SETS = {"pima": "diabetes", "heart": "disease", "german": "bad_credit"}
RADON = ivi.Table("radon.csv", target="log_radon", features=["floor"], groups=["county"], standardise=False)
#: With the linear part integrated exactly, and the three scales on a grid.
RADON_LOG_EVIDENCE = -1105.87
_DRAWS, _NEAR = 500, 0.01


class CentredRadon(ivi.models.Radon):
    """The paper's form: the latents called offsets are the counties' own intercepts and slopes."""

    def log_prior(self, z: Values) -> Tensor:
        standard = {f"offset_{a}": (z[f"offset_{a}"] - z[f"mu_{a}"]) / z[f"sigma_{a}"] for a in ("a1", "a2")}
        log_jacobian = len(z["offset_a1"]) * (z["sigma_a1"].log() + z["sigma_a2"].log())
        return super().log_prior(z | standard) - log_jacobian

    def predictive(self, z: Values, data: Batch) -> Distribution:
        intercept, slope = (z[f"offset_{a}"].gather(0, data[self.group]) for a in ("a1", "a2"))
        return Normal(intercept + slope * data["x"][:, 0], z["sigma_y"])


class Course(NamedTuple):
    """`densities` and `tails` are (checkpoints, repeats); `errors` are those at the end."""

    stops: list[int]
    densities: Tensor
    tails: Tensor
    errors: Tensor


def measure_logistic(name: str, method: str, repeats: int, updates: int) -> Course:
    model, dataset = ivi.models.HierarchicalLogisticRegression(), ivi.Table(f"{name}.csv", target=SETS[name])
    fits = Repeats(model, dataset.load(), METHODS[method], repeats, updates, held_out=0.1)
    stops, densities, tails = checkpoints(30, updates, 20), [], []
    for stop in stops:
        densities.append(fits.train_to(stop).held_out_densities())
        tails.append(pareto_k(fits.log_weights(_DRAWS)))
    return Course(stops, torch.stack(densities), torch.stack(tails), fits.held_out_errors())


def logistic(repeats: int, updates: int) -> str:
    figure, each = panels(len(SETS), rows=2, sharex=True)
    rows, accuracies = [[method] for method in METHODS], []
    for name, upper, lower in zip(SETS, each[: len(SETS)], each[len(SETS) :], strict=True):
        courses = [measure_logistic(name, method, repeats, updates) for method in METHODS]
        best = max(course.densities[-1].mean() for course in courses)
        for method, row, course in zip(METHODS, rows, courses, strict=True):
            band(upper, course.stops, course.densities, method)
            band(lower, course.stops, course.tails, method)
            near = course.densities.mean(1) > best - _NEAR
            row.append(f"{course.stops[near.nonzero()[0, 0]]:,}" if near.any() else "never")
        ends = sorted((1 - course.errors for course in courses), key=torch.mean)
        accuracies.append(f"{spread(ends[0].tolist())} to {spread(ends[-1].tolist())} on {name}")
        upper.set(title=name, xscale="log", ylim=(best - 0.22, best + 0.14))
        lower.set(xlabel="update", yscale="log", ylim=(0.2, 100))
        lower.axhline(0.7, color="black", linestyle=":", label="k-hat of 0.7")
    each[0].set(ylabel="held-out log density")
    each[len(SETS)].set(ylabel="k-hat")
    return f"""{save(figure, "kim2021_logistic", "Held-out log density and k-hat during training")}

The table has the first checkpoint at which the mean held-out log density is within {_NEAR} of the best final one.
The methods' final accuracies, as mean ± sd over splits, run from
{", ".join(accuracies)}.

{table(["updates needed", *SETS], rows)}"""


def measure_radon(
    method: str, repeats: int, updates: int, decay: bool = False
) -> tuple[list[int], Tensor, Tensor]:
    """Checkpoints, the log evidence at each, (checkpoints, repeats), and the last k-hat."""
    fits = Repeats(CentredRadon(), RADON.load(), METHODS[method], repeats, updates, decay=decay)
    stops = checkpoints(100, updates, 16)
    log_weights = torch.stack([fits.train_to(stop).log_weights(_DRAWS) for stop in stops], 1)
    return stops, Weights(log_weights).log_mean, pareto_k(log_weights[:, -1])


def radon_row(label: str, estimates: Tensor, tails: Tensor) -> list[str]:
    low, median, high = (RADON_LOG_EVIDENCE - estimates[-1]).quantile(torch.tensor([0.1, 0.5, 0.9]))
    return [label, f"{median:.1f} ({low:.1f} to {high:.1f})", f"{tails.quantile(0.5):.2f}"]


def measure_default_fit() -> list[str]:
    posterior = ivi.fit(ivi.models.Radon(), RADON)
    found = posterior.evidence()
    shortfall = f"{RADON_LOG_EVIDENCE - found.estimate:.2f} ± {found.standard_error:.2f}"
    return ["our default fit of `Radon`, one run", shortfall, f"{posterior.diagnostics().pareto_k:.2f}"]


def radon(repeats: int, updates: int) -> str:
    (figure, (axes,)), rows = panels(1, width=9), []
    for method in METHODS:
        stops, estimates, tails = measure_radon(method, repeats, updates)
        band(axes, stops, RADON_LOG_EVIDENCE - estimates, method)
        rows.append(radon_row(method, estimates, tails))
    _, estimates, tails = measure_radon("parallel IMH", repeats, updates, decay=True)
    rows.append(radon_row("parallel IMH, with our step decay", estimates, tails))
    rows.append(measure_default_fit())
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel="update", xscale="log", ylabel="exact minus estimate (nats)", ylim=(-0.3, 2000))
    picture = save(figure, "kim2021_radon", "The error of radon's log evidence during training")
    return f"{picture}\n\n{table(['at the end', 'exact minus estimate', 'median k-hat'], rows)}"


def run(quick: bool) -> str:
    repeats, updates = (5, 1000) if quick else (20, 10_000)
    return f"""# Parallel independent Metropolis (Kim et al., 2021, Figures 2 to 5)

The paper's plain algorithms, and our control variate: a mean-field q from N(0, I), ten fresh draws a step,
Adam 0.01, the last iterate, no correction. There are {repeats} repeats of {updates:,} updates, where the paper has
100 of 10,000. Lines are medians and bands the middle 80%; k-hat and the evidence take {_DRAWS} draws. "SNIS with
HMC" is what the paper calls RWS. It gives its results as plots only, so its findings are quoted in words.

## Hierarchical logistic regression

Features are standardised, and each repeat holds out a random tenth. The paper finds parallel IMH the fastest to
converge and SNIS the slowest inclusive method; on german, the ELBO's k-hat settles only near update 5,000.

{logistic(repeats, updates)}

## The evidence of radon

Importance sampling from q, against the exact log evidence of {RADON_LOG_EVIDENCE}. The model is the paper's centred
one; the package's `Radon` is non-centred. The paper, against thermodynamic integration, finds parallel IMH the
most accurate, both CIS kernels much slower, and SNIS and the ELBO too high. A k-hat above 0.7 means that an
estimate is unreliable.

Our estimates fall in the paper's order: the CIS kernels lowest, then parallel IMH, then SNIS and the ELBO. Against the
exact value, though, none is too high, so the last two are the nearest. Most of parallel IMH's shortfall is the noise
of a constant step size, as its row with step decay shows.

{radon(repeats, updates)}
"""
