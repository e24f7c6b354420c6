"""Four mixed models by `Formula` and by Bambi. BAMBI_PYTHON names a Python that has bambi and nutpie."""

from statistics import median

import pandas as pd

from benchmarks.speed.formula_runs import grouped_table, whole_process
from benchmarks.tools.tables import table
from inclusive_vi.data.reading.sources import locate

TIMED = True


def run(quick: bool) -> str:
    radon, simulated = pd.read_csv(locate("radon.csv")), grouped_table(2000, 60)
    models = [
        (radon, "log_radon ~ floor + log_uranium + (1 + floor || county)", "normal"),
        (simulated, "claims ~ age + area + offset(log(years)) + (1 | broker)", "poisson"),
        (simulated, "sold ~ age * area + (1 | broker) + (1 | item)", "bernoulli"),
        (simulated, "visits ~ age + area + (1 | broker)", "negative_binomial"),
    ][: 1 if quick else None]
    pairs = [(whole_process(*model), whole_process(*model, "bambi")) for model in models]
    rows = [
        [f"`{formula}`, {likelihood}".replace("|", r"\|")]
        + [cell for side in pair for cell in (f"{side.seconds:.1f}", f"{side.ess:,.0f}", side.verdict)]
        for (_, formula, likelihood), pair in zip(models, pairs, strict=True)
    ]
    ours, peer = (median(side.seconds for side in sides) for sides in zip(*pairs, strict=True))
    header = ["model", "ours, s", "least ESS", "verdict", "Bambi, s", "least ESS", "verdict"]
    return f"""# Formulas beside Bambi

Each time is of a whole process, once: imports, reading the CSV, compiling, fitting and writing the draws, on
all cores. The first table is `radon.csv`; the other is simulated, with 2,000 rows, 60 brokers and 20 items.
Ours is `ivi.fit` with no options. Bambi uses nutpie with its Numba backend and four chains of 1,000 + 1,000,
and both keep their compilation caches from an earlier run. Each library has its own weak default priors. Bambi cannot
correlate slopes, so ours are uncorrelated too. ESS is ArviZ's bulk figure, at its least over all coefficients,
sds and group effects.

{table(header, rows)}

The median times are {ours:.1f} s and {peer:.1f} s: a ratio of {ours / peer:.2f}.
"""
