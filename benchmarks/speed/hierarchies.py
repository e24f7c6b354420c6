"""`ivi.fit` with no arguments on hierarchies, splines and an ODE, beside NumPyro's NUTS."""

import os
import statistics
import tempfile
import time
import warnings
from typing import NamedTuple

import torch

import inclusive_vi as ivi
from benchmarks.tools.nuts import CHAINS, Chains, run_nuts
from benchmarks.tools.practice_posteriors import BUILDERS, RIGHT, load_practice
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process

TIMED = True
LIMIT, WORTH_A_DENSE_MASS = 120, 20


class Outcome(NamedTuple):
    seconds: float
    error: float
    trusted: bool
    least_ess: float


def ours(name: str, seed: int, cache: str) -> Outcome:
    os.environ["INCLUSIVE_VI_CACHE"] = cache
    warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
    problem, start = load_practice(name), time.perf_counter()
    posterior = ivi.fit(problem.log_density, latents=problem.latents, seed=seed)
    seconds, fit = time.perf_counter() - start, posterior.fitted
    error = problem.error(fit.target.space.constrain(fit.chains.draws.flatten(0, 1)))
    return Outcome(seconds, error, posterior.diagnostics().trusted, posterior.summary()["ess_bulk"].min())


def peer(name: str) -> Chains | None:
    """With a diagonal mass and, where that is slow, a dense one too. The faster counts."""
    problem = load_practice(name)
    data = {key: value.tolist() for key, value in problem.data.items()}
    runs = [run_nuts("benchmarks.speed.numpyro_practice", name, data, 0, False, LIMIT)]
    small = sum(torch.Size(latent.shape).numel() for latent in problem.latents.values()) <= 200
    if small and (runs[0] is None or runs[0].seconds > WORTH_A_DENSE_MASS):
        runs.append(
            run_nuts(
                "benchmarks.speed.numpyro_practice",
                name,
                data,
                0,
                True,
                runs[0].seconds if runs[0] else LIMIT,
            )
        )
    return min(filter(None, runs), key=lambda chains: chains.seconds, default=None)


def run(quick: bool) -> str:
    rows, ratios, fits = [], [], []
    for name in list(BUILDERS)[: 2 if quick else None]:
        with tempfile.TemporaryDirectory() as cache:
            own = [in_fresh_process(ours, name, seed, cache) for seed in range(3)]
        nuts, fits, later = peer(name), [*fits, own], statistics.mean(fit.seconds for fit in own[1:])
        ratios.append([seconds / (nuts.seconds if nuts else LIMIT) for seconds in (own[0].seconds, later)])
        theirs = [f"over {LIMIT}", "", ""]
        if nuts is not None:
            error = load_practice(name).error(
                {key: torch.tensor(value).flatten(0, 1) for key, value in nuts.draws.items()}
            )
            theirs = [
                f"{nuts.seconds:.1f}" + ", dense" * nuts.dense,
                f"{error:.2f}",
                f"{nuts.least_ess / nuts.seconds:.0f}",
            ]
        figures = [f"{own[0].seconds:.1f}", f"{later:.1f}", f"{max(fit.error for fit in own):.2f}"]
        rows.append(
            [
                name,
                *figures,
                f"{sum(fit.trusted for fit in own)} of 3",
                f"{own[0].least_ess / own[0].seconds:.0f}",
                *theirs,
            ]
        )
        print(rows[-1], flush=True)
    first, second = zip(*ratios, strict=True)
    header = [
        "posterior",
        "ours, s",
        "cached, s",
        "worst error",
        "trusted",
        "ESS / s",
        "NUTS, s",
        "error",
        "ESS / s",
    ]
    return f"""# Hierarchies beside NUTS

Nine data sets of posteriordb, each model written as it is usually stated, centred ones included
(`benchmarks/tools/practice_posteriors.py`). They were at hand while the method was built. Ours is
`ivi.fit(log_density, latents=...)` with three seeds: the first with nothing cached, and the mean of the other two
with its compiled code on disk. NUTS has the same parameterisation, one seed and {CHAINS} parallel chains of 1,000 +
1,000. Where its default diagonal mass takes over {WORTH_A_DENSE_MASS} s a dense one is tried too, up to 200
coordinates, and the faster is shown; each is stopped at {LIMIT} s. We stop when our checks pass, and NUTS after its
fixed length. Each fit is in a fresh process, in float64, on {os.cpu_count()} cores. Imports are not timed, and
compilation is.

The error is the worst over all coordinates: of a mean in reference sds, or of an sd as a ratio less one, with positive
latents on the log scale. Under {RIGHT} counts as right. ESS is the smallest bulk effective size, for our first seed.

{table(header, rows)}

{sum(all(fit.trusted and fit.error < RIGHT for fit in own) for own in fits)} of {len(fits)} are right and trusted with
every seed, and {sum(fit.trusted and fit.error >= RIGHT for own in fits for fit in own)} fits are wrong and trusted.
Our time over NUTS's has a median of {statistics.median(first):.2f} and is at most {max(first):.2f}; with cached code
the median is {statistics.median(second):.2f}.
"""
