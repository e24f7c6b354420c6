"""`ivi.fit` with no arguments on the reference posteriors, beside NumPyro's NUTS."""

import os
import statistics
import time
from typing import NamedTuple

import numpy as np
import torch

import inclusive_vi as ivi
from benchmarks.tools.reference_posteriors import BUILDERS, load_problem, read, reference_errors
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process

TIMED = True
CHAINS = 4


class Outcome(NamedTuple):
    seconds: float
    error: float
    trusted: bool = True
    correction: str = ""


def ours(name: str, seed: int) -> Outcome:
    problem, start = load_problem(name), time.perf_counter()
    posterior = ivi.fit(problem.log_density, latents=problem.latents, seed=seed)
    draws = posterior.sample(4000)
    seconds, diagnostics = time.perf_counter() - start, posterior.diagnostics()
    return Outcome(seconds, max(problem.errors(draws)), diagnostics.trusted, diagnostics.correction)


def nuts(name: str, seed: int) -> Outcome:
    import jax
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    from benchmarks.speed.numpyro_posteriors import MODELS

    stored = read(name)
    data = {
        key: np.array(value, float) if isinstance(value, list) else value
        for key, value in stored["data"].items()
    }
    start = time.perf_counter()
    kernel = numpyro.infer.NUTS(MODELS[name])
    sampler = numpyro.infer.MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=CHAINS, progress_bar=False
    )
    sampler.run(jax.random.key(seed), data)
    draws = {key: torch.tensor(np.array(value)) for key, value in sampler.get_samples().items()}
    return Outcome(time.perf_counter() - start, max(reference_errors(draws, stored["reference"])))


def nuts_runs(name: str, seeds: range) -> list[Outcome]:
    first = in_fresh_process(nuts, name, seeds[0])
    return [first, *(in_fresh_process(nuts, name, seed) for seed in seeds[1:] if first.seconds < 60)]


def median_seconds(side: dict[str, list[Outcome]], runs: int) -> float:
    """Over all runs, where a posterior that was run once weighs as much as the others."""
    return statistics.median(each.seconds for group in side.values() for each in group * (runs // len(group)))


def run(quick: bool) -> str:
    seeds, nuts_seeds = range(3), range(1 if quick else 3)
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
    own, peer = median_seconds(fits, len(seeds)), median_seconds(peers, len(nuts_seeds))
    right = sum(fit.error < 0.1 and fit.trusted for group in fits.values() for fit in group)
    header = ["posterior", "ours, s", "worst error", "trusted", "corrected by", "NUTS, s", "worst error"]
    return f"""# A default fit beside NUTS

Eight posteriors of posteriordb. Ours is `ivi.fit(log_density, latents=...)` and 4,000 draws, with {len(seeds)}
seeds. NumPyro's NUTS has its defaults and {CHAINS} parallel chains of 1,000 + 1,000, with {len(nuts_seeds)},
or one where it takes over a minute. Each fit is the first call in a fresh process, in float64, free to use
all {os.cpu_count()} cores. Importing each library is not timed, and compilation is, which is most of NUTS's time on
the small models. The error is the worst over all quantities and seeds: of a mean in reference sds, or of an sd as
a ratio less one.

{table(header, rows)}

{right} of our {len(seeds) * len(BUILDERS)} fits are within 0.1 and trusted. The median times are {own:.2f} s
and {peer:.2f} s: a ratio of {own / peer:.2f}.
"""
