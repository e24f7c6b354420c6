"""Tables 5, 6 and 7 of Liu, Dellaportas and Titsias (2024)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.liu2024.published import LOGISTIC, TABLE_7
from benchmarks.tools.tables import table
from inclusive_vi.estimators.control_variates import ESTIMATORS
from inclusive_vi.modelling.target import FullDensity
from inclusive_vi.training.adaptive_proposal import AdaptiveIMH, Gradient, decaying_rates
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.warm_start import warm_start
from inclusive_vi.transport.local_gaussian import LocalGaussian

BATCH, FIRST_RATE = 50, 0.05
COLD_BURN_IN, WARM_BURN_IN = 1000, 300
_NUMBERS_AT_ONCE = 13 * 10**6
COMPARED = ("control_variate", "control_variate_fitted", "rao_blackwellised", "coupled_fitted")
HEADINGS = ["control variate (12)", "fitted (56)", "Rao-Blackwellised (14)", "coupled (57)"]


#: From points to quantities, and from a Gaussian's mean and covariance factor to their expectations.
Quantities = tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]


def logistic_table(name: str, standardise: bool = False) -> ivi.Table:
    return ivi.Table(LOGISTIC[name].path, target=LOGISTIC[name].target, standardise=standardise)


def span(factors: Tensor) -> str:
    ends = sorted({float(factors.min()), float(factors.max())})
    return " to ".join(f"{end:{'.1f' if end < 100 else ',.0f' if end < 1e5 else '.0e'}}" for end in ends)


class Experiment:
    """One proposal is burnt in, and the repeats go on from it as one batch, each adapting by itself."""

    def __init__(
        self,
        model: ivi.Model,
        data: ivi.Table,
        gradient: Gradient,
        quantities: Quantities,
        start: LocalGaussian | None = None,
        dtype: str = "float32",
    ) -> None:
        dataset = data.load()
        parts = assemble(model, dataset, "FullRankGaussian", "ELBO", FitOptions(dtype=dtype))
        self.size, self.noise = parts.family.size, parts.noise("liu", parts.family.size)
        self.burn_in = COLD_BURN_IN if start else WARM_BURN_IN
        if start is None:
            warm_start(parts, dataset.train, self.noise)
        self.density = FullDensity(parts.target, dataset.train)
        self.whitening = LocalGaussian(parts.family.centre, parts.family.factor)
        self.gradient, self.quantities = gradient, quantities
        start = start or LocalGaussian(
            *(tensor.to(parts.dtype) for tensor in (torch.zeros(self.size), torch.eye(self.size)))
        )
        self.proposal = self._adapted(start, decaying_rates(FIRST_RATE, self.burn_in))

    def after(self, repeats: int) -> tuple[float, Tensor]:
        converged = self._adapted(self.proposal, self._late_rates(2 * self.burn_in))
        return self._reductions(converged, 5000, [0.0], repeats, COMPARED)

    def during(
        self, batch_size: int, batches: int, repeats: int, estimators: int = 1
    ) -> tuple[float, Tensor]:
        rates = self._late_rates(batches)
        return self._reductions(self.proposal, batch_size, rates, repeats, COMPARED[:estimators])

    def _late_rates(self, count: int) -> list[float]:
        return [FIRST_RATE / 100 / (1 + update / self.burn_in) ** 2 for update in range(count)]

    def _sampler(self, proposal: LocalGaussian, chains: int) -> AdaptiveIMH:
        loc, factor = proposal.centre.expand(chains, -1), proposal.factor.repeat(chains, 1, 1)
        return AdaptiveIMH(self.density, self.whitening, loc, factor, self.gradient, self.noise)

    def _adapted(self, start: LocalGaussian, rates: list[float]) -> LocalGaussian:
        sampler = self._sampler(start, 1)
        sampler.adapt(BATCH, rates)
        return LocalGaussian(sampler.loc[0], sampler.factor[0])

    def _reductions(
        self, proposal: LocalGaussian, batch_size: int, rates: list[float], repeats: int, names: Sequence[str]
    ) -> tuple[float, Tensor]:
        """The acceptance, and (estimators, quantities) of variance reduction factors (18)."""
        function, expectation = self.quantities
        estimates, acceptance = [], []
        for part in torch.arange(repeats).split(
            max(1, _NUMBERS_AT_ONCE // (batch_size * len(rates) * self.size))
        ):
            run = self._sampler(proposal, len(part)).collect(batch_size, rates)
            known = expectation(run.means, run.factors)
            transitions = run.transitions(function(run.states), function(run.proposals), known)
            estimates.append(torch.stack([ESTIMATORS[name](transitions) for name in ("plain", *names)]))
            acceptance.append(run.acceptance.mean(0))
        variances = torch.cat(estimates, 1).double().var(1)
        return float(torch.cat(acceptance).mean()), variances[0] / variances[1:]


def beside(factors: Tensor, papers: list[str]) -> list[str]:
    return [f"{span(ours)} ({paper})" for ours, paper in zip(factors, papers, strict=True)]


def _logistic_quantities(data: ivi.Table) -> Quantities:
    features = data.load().train.take()["x"].mean(0).float()
    row = torch.cat([features.new_ones(1), features])[:, None]

    def expectation(mean: Tensor, factor: Tensor) -> Tensor:
        log_odds = mean @ row + 0.5 * (row.mT @ factor).square().sum(-1)
        return torch.cat([mean, mean**2 + factor.square().sum(-1), log_odds.exp()], -1)

    return lambda beta: torch.cat([beta, beta**2, (beta @ row).exp()], -1), expectation


def measure_logistic(repeats: int, long_repeats: int) -> tuple[str, str]:
    after, during = [], []
    for name, problem in LOGISTIC.items():
        data = logistic_table(name)
        experiment = Experiment(ivi.models.LogisticRegression(), data, "stl", _logistic_quantities(data))
        size = experiment.size
        acceptance, factors = experiment.after(repeats)
        for label, part, papers in zip(
            ("β", "β²", "odds"), factors.split(size, 1), problem.after, strict=True
        ):
            after.append([name, f"{acceptance:.2f} ({problem.acceptance})", label, *beside(part, papers)])
        for sizes, papers in zip(
            ((BATCH, 20, repeats), (500, 200, long_repeats)), problem.during, strict=True
        ):
            factors = experiment.during(*sizes)[1][0]
            during.append([name, f"{sizes[1]} of {sizes[0]}", *beside(factors.split(size), papers)])
    return table(["data", "acceptance", "F", *HEADINGS], after), table(
        ["data", "batches", "β", "β²", "odds"], during
    )


def _gaussian_process(repeats: int) -> str:
    quantities = (
        lambda logs: torch.cat([logs, logs.exp()], -1),
        lambda mean, factor: torch.cat([mean, (mean + 0.5 * factor.square().sum(-1)).exp()], -1),
    )
    labels = [
        f"{prefix}{name}"
        for prefix in ("log ", "")
        for name in ("length²", "signal variance", "noise variance")
    ]
    rows = []
    for name, ((path, target, held_out), paper_acceptance, papers) in TABLE_7.items():
        data = ivi.Table(path, target=target, standardise_target=True, test_fraction=held_out)
        experiment = Experiment(ivi.models.GPRegression(), data, "stl", quantities, dtype="float64")
        acceptance, factors = experiment.during(BATCH, 20, repeats, len(COMPARED))
        for label, column, paper in zip(labels, factors.mT, papers, strict=True):
            rows.append([name, f"{acceptance:.2f} ({paper_acceptance})", label, *beside(column, paper)])
    return table(["data", "acceptance", "F", *HEADINGS], rows)


@torch.no_grad()
def run(quick: bool) -> str:
    repeats, long_repeats = (20, 8) if quick else (50, 30)
    table_5, table_6 = measure_logistic(repeats, long_repeats)
    return f"""# Liu, Dellaportas and Titsias (2024): control variates for independent Metropolis

Each figure is a variance reduction factor, the plain mean's variance over the estimator's, as a range over
the coordinates. The paper's figure, from 50 repeats, follows in brackets. Ours come from {repeats} repeats,
which leaves each uncertain by about {2 / repeats**0.5:.0%}, and by more where a chain sticks in a tail.

One proposal is burnt in for {WARM_BURN_IN} updates from the warm start (the paper starts at N(0, I)), and
the repeats go on from it. The paper gives no step sizes: ours fall a hundredfold from {FIRST_RATE} during
burn-in, and as 1 / t² after it. "After adaptation" is 5,000 steps after three times the burn-in. Nor does it
give its preprocessing: the logistic regressions here take their features raw.

## Table 5: logistic regression, after adaptation by sticking the landing

{table_5}

## Table 6: the same, during adaptation

The runs of 200 batches have {long_repeats} repeats, which leaves each factor uncertain by about
{2 / long_repeats**0.5:.0%}.

{table_6}

## Table 7: Gaussian process hyperparameters, during 20 batches of 50

On 455 and 315 rows chosen at random, with the target standardised.

{_gaussian_process(repeats)}
"""
