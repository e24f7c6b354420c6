"""Default fits of small models made at random, against their answers by quadrature."""

import itertools
import math
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import inclusive_vi as ivi
from benchmarks.tools.quadrature import exact_moments, worst_error
from benchmarks.tools.random_models import random_model
from benchmarks.tools.tables import table

TIMED = True
TOLERANCE, LONGEST_SECONDS = 0.1, 30.0
FIRST_SEED = 400_000  # faults were found and mended on lower seeds
MARKED = "trusted, and off only where the mean and sd are marked as unreliable"


class Outcome(NamedTuple):
    seed: int
    model: str
    error: float
    trusted: bool
    seconds: float
    message: str
    only_marked: bool = False

    @property
    def kind(self) -> str:
        if math.isnan(self.error):
            return "failed"
        if self.error > TOLERANCE and self.trusted and self.only_marked:
            return MARKED
        return (
            f"{'right' if self.error <= TOLERANCE else 'wrong'} and {'' if self.trusted else 'not '}trusted"
        )


def attempt(seed: int) -> Outcome | None:
    """None where quadrature has no answer."""
    model = random_model(seed)
    exact = exact_moments(model.exact_log_density, model.bounds(), model.truth)
    if exact is None:
        return None
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
        try:
            posterior = model.fit(seed=seed)
        except Exception as error:  # a crash is an outcome too
            return Outcome(seed, str(model), math.nan, False, time.process_time() - start, repr(error))
    summary, diagnostics = posterior.summary(), posterior.diagnostics()
    errors = {
        name: worst_error({name: tuple(summary.loc[name, ["mean", "sd"]])}, {name: moments})
        for name, moments in exact.items()
    }
    only_marked = all(summary.loc[name, "heavy_tails"] for name in errors if errors[name] > TOLERANCE)
    message = next(iter(diagnostics.messages), "")
    seconds = time.process_time() - start
    return Outcome(seed, str(model), max(errors.values()), diagnostics.trusted, seconds, message, only_marked)


def outcomes(first_seed: int) -> Iterator[Outcome]:
    for outcome in filter(None, map(attempt, itertools.count(first_seed))):
        print(outcome, file=sys.stderr, flush=True)
        yield outcome


def page(found: list[Outcome]) -> str:
    kinds = (
        "right and trusted",
        "right and not trusted",
        "wrong and not trusted",
        "failed",
        MARKED,
        "wrong and trusted",
    )
    seconds = sorted(outcome.seconds for outcome in found)
    exceptions = [
        (
            item.seed,
            item.model,
            item.kind,
            f"{item.error:.2f}",
            f"{item.seconds:.0f}",
            item.message.split(". ")[0],
        )
        for item in found
        if item.kind != kinds[0] or item.seconds > LONGEST_SECONDS
    ]
    passed_over = found[-1].seed - found[0].seed + 1 - len(found)
    return f"""# Generated models

{len(found)} models made at random and fitted with default arguments: one to three latents, 17 likelihoods and 12
kinds of prior, raw units from 1e-4 to 1e6, 1 to 500 rows, outcomes that are all zero or all one, bounds, undeclared
supports, float32 data, and tight priors far from the origin. Each is written as a bare density, an `ivi.Model` or a
Pyro program. A fit is right if every mean is within 0.1 sd, and every sd within 10%, of quadrature on SciPy's
densities. {passed_over} more were passed over before fitting, because a finer and wider grid disagreed, as it does
where a variance is infinite.

{table(("outcome", "models"), [(kind, sum(item.kind == kind for item in found)) for kind in kinds])}

The median fit took {seconds[len(seconds) // 2]:.1f} CPU seconds and the longest {seconds[-1]:.0f}. The targets are
none wrong and trusted, 95% right and trusted, and none over {LONGEST_SECONDS:.0f} s. Every exception:

{table(("seed", "model", "outcome", "error", "CPU s", "first message"), exceptions)}
"""


def run(quick: bool) -> str:
    return page(list(itertools.islice(outcomes(FIRST_SEED), 10 if quick else 500)))
