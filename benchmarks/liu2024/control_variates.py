"""How much `summary()` and `expect()` gain from control variates, and whether their errors are honest."""

import warnings

import torch
from torch import Tensor

import inclusive_vi as ivi
from benchmarks.liu2024.liu2024 import logistic_table, span
from benchmarks.liu2024.published import LOGISTIC
from benchmarks.tools.tables import table
from inclusive_vi.estimators.chains import independent_chains
from inclusive_vi.posterior.expectations import expect, latent_means

FITS = 5
QUANTITIES = ("`summary()`: β", "`expect`: β²", "`expect`: β > its mean")


def _measure(data: ivi.Table, repeats: int) -> tuple[float, Tensor, Tensor]:
    """The acceptance, and for each quantity and coefficient its variance reduction and coverage."""
    found, acceptance, sums = [], [], 0.0
    for seed in range(FITS):
        with warnings.catch_warnings(action="ignore", category=ivi.InclusiveVIWarning):
            posterior = ivi.fit("LogisticRegression", data, correction="imh", compile=False, seed=seed)
        parts, count = (
            posterior.fitted.approximation.requires_grad_(False),
            posterior.fitted.chains.acceptance.numel(),
        )
        mean, spread = parts.family().gaussian_marginals()
        if seed == 0:
            level, log_evidence = mean, posterior.evidence().estimate
        under_q = torch.stack([mean, mean**2 + spread**2, torch.special.ndtr((mean - level) / spread)])

        def quantities(beta: Tensor, level: Tensor = level) -> Tensor:
            return torch.stack([beta, beta**2, (beta > level).to(beta.dtype)], -2)

        for repeat in range(repeats // FITS):
            noise = posterior.fitted.noise("repeat", repeat)
            points, log_weights = parts.propose(posterior.fitted.dataset.train, count, noise)
            chains = independent_chains(points, log_weights, noise)
            means = torch.stack(latent_means(chains, parts))
            others = torch.stack(expect(lambda z: quantities(z["beta"])[1:], chains, parts))
            plain = quantities(chains.draws).mean((0, 1))
            found.append(torch.cat([torch.cat([means[:, None], others], 1), plain[None]]))
            acceptance.append(float(chains.acceptance.mean()))
            weights, values = (log_weights - log_evidence).exp()[:, None, None], quantities(points)
            terms = (weights * values, weights.expand_as(values), values - under_q)
            sums = sums + torch.stack([term.mean(0) for term in terms])
    truth = sums[0] / sums[1] - sums[2] / len(found)
    estimate, error, plain = torch.stack(found).unbind(1)
    reduction = (plain - truth).square().mean(0) / (estimate - truth).square().mean(0)
    covered = ((estimate - truth).abs() < 1.96 * error).double().mean(0)
    return sum(acceptance) / len(acceptance), reduction, covered


def run(quick: bool) -> str:
    repeats, rows = 20 if quick else 200, []
    for name in LOGISTIC:
        acceptance, reduction, covered = _measure(logistic_table(name, standardise=True), repeats)
        for quantity, factors, shares in zip(QUANTITIES, reduction, covered, strict=True):
            coverage = f"{shares.mean():.1%} ({shares.min():.1%} to {shares.max():.1%})"
            rows.append([name, f"{acceptance:.2f}", quantity, span(factors), coverage])
    header = ["data", "acceptance", "quantity", "reduction", "coverage of 95% intervals"]
    return f"""# Control variates behind `summary()` and `expect()`

Logistic regression by `ivi.fit` with `correction="imh"` and otherwise its defaults. Each of {FITS} fits is
corrected {repeats // FITS} times afresh, for {repeats} repeats. The reduction is the plain mean's squared
error over the reported mean's, as a range over the coefficients. An interval is the value ± 1.96 errors.
Its coverage is the mean over the coefficients, then their range; one coefficient's is uncertain by
{(0.0475 / repeats) ** 0.5:.1%}. The truth is importance sampling on all the repeats' proposals together.
Features are standardised, as by default. For the same data raw, beside Liu et al.'s figures, see
[their Table 5](liu2024.md#table-5-logistic-regression-after-adaptation-by-sticking-the-landing).

{table(header, rows)}
"""
