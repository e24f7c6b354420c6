"""`ivi.fit` with no arguments on the reference posteriors, beside NumPyro's NUTS."""

import os
import statistics
import tempfile
import time
from typing import NamedTuple

import torch

import inclusive_vi as ivi
from benchmarks.tools.nuts import CHAINS, run_nuts
from benchmarks.tools.reference_posteriors import BUILDERS, load_problem, read, reference_errors
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process

TIMED = True
#: Their coefficients are so correlated that NUTS does far better with a dense mass.
DENSE = ("kidscore_momiq", "arK", "diamonds")


class Outcome(NamedTuple):
    seconds: float
    error: float
    trusted: bool = True
    correction: str = ""


def ours(name: str, seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as os.environ["INCLUSIVE_VI_CACHE"]:
        problem, start = load_problem(name), time.perf_counter()
        posterior = ivi.fit(problem.log_density, latents=problem.latents, seed=seed)
        draws = posterior.sample(4000)
        seconds, diagnostics = time.perf_counter() - start, posterior.diagnostics()
    return Outcome(seconds, max(problem.errors(draws)), diagnostics.trusted, diagnostics.correction)


def nuts_runs(name: str, seeds: range) -> list[Outcome]:
    stored, outcomes = read(name), []
    for seed in seeds:
        chains = run_nuts(
            "benchmarks.speed.numpyro_posteriors", name, stored["data"], seed, name in DENSE, 600
        )
        assert chains is not None
        draws = {key: torch.tensor(value).flatten(0, 1) for key, value in chains.draws.items()}
        outcomes.append(Outcome(chains.seconds, max(reference_errors(draws, stored["reference"]))))
    return outcomes


def run(quick: bool) -> str:
    seeds, nuts_seeds = range(1 if quick else 3), range(1)
    fits = {name: [in_fresh_process(ours, name, seed) for seed in seeds] for name in BUILDERS}
    peers = {name: nuts_runs(name, nuts_seeds) for name in BUILDERS}

    def times(outcomes: list[Outcome]) -> str:
        values = [outcome.seconds for outcome in outcomes]
        return f"{statistics.median(values):.1f}" + f" ({min(values):.1f} to {max(values):.1f})" * (
            len(values) > 1
        )

    rows = [
        [
            name,
            times(fits[name]),
            f"{max(fit.error for fit in fits[name]):.3f}",
            f"{sum(fit.trusted for fit in fits[name])} of {len(seeds)}",
            ", ".join(fit.correction for fit in fits[name]),
            times(peers[name]),
            f"{max(peer.error for peer in peers[name]):.3f}",
        ]
        for name in BUILDERS
    ]
    own, peer = (
        statistics.median(each.seconds for group in side.values() for each in group) for side in (fits, peers)
    )
    right = sum(fit.error < 0.1 and fit.trusted for group in fits.values() for fit in group)
    header = ["posterior", "ours, s", "worst error", "trusted", "corrected by", "NUTS, s", "worst error"]
    return f"""# A default fit beside NUTS

Eight posteriors of posteriordb. Ours is `ivi.fit(log_density, latents=...)` and 4,000 draws, with {len(seeds)}
seeds. NumPyro's NUTS has one seed, {CHAINS} parallel chains of 1,000 + 1,000, and its defaults but for a dense mass on
{", ".join(DENSE)}. Each fit is the first call in a fresh process, with nothing cached, in float64, free to use
all {os.cpu_count()} cores. Importing each library is not timed, and compilation is, which is most of NUTS's time on
the small models. The error is the worst over all quantities and seeds: of a mean in reference sds, or of an sd as
a ratio less one.

{table(header, rows)}

{right} of our {len(seeds) * len(BUILDERS)} fits are within 0.1 and trusted. The median times are {own:.2f} s
and {peer:.2f} s: a ratio of {own / peer:.2f}.
"""
