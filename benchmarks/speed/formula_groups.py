"""`Formula` with correlated slopes, with five crossed groupings, and with thousands of groups."""

import pandas as pd

from benchmarks.speed.formula_runs import grouped_table, whole_process
from benchmarks.tools.reference_posteriors import read
from benchmarks.tools.tables import table
from inclusive_vi.data.reading.sources import locate

TIMED = True
ELECTION = "y ~ black * female + v_prev_full + (1 | age) + (1 | edu) + (1 | age_edu) + (1 | state) + (1 | region_full)"


def run(quick: bool) -> str:
    votes = {
        name: values for name, values in read("practice/election")["data"].items() if isinstance(values, list)
    }
    models = [
        (
            pd.read_csv(locate("radon.csv")),
            "log_radon ~ floor + log_uranium + (1 + floor | county)",
            "normal",
        ),
        (pd.DataFrame(votes), ELECTION, "bernoulli"),
    ]
    for outcome, likelihood in (("pressure", "normal"), ("sold", "bernoulli")):
        formula = f"{outcome} ~ age + area + (1 | broker)"
        models += [(grouped_table(rows, rows // 50), formula, likelihood) for rows in (10_000, 100_000)]
    rows = []
    for data, formula, likelihood in models[: 1 if quick else None]:
        seconds, ess, verdict, gigabytes = whole_process(data, formula, likelihood)
        name = f"`{formula}`, {likelihood}".replace("|", r"\|")
        rows.append([name, f"{len(data):,}", f"{seconds:.1f}", f"{gigabytes:.2f}", f"{ess:,.0f}", verdict])
    return f"""# Formulas with many groups

`ivi.fit` with no options, timed once as a whole process on all cores. The tables are `radon.csv`, the election
table of the reference posteriors, and simulated ones with a broker for every 50 rows. ESS is ArviZ's bulk
figure, at its least over all rows of the summary.

{table(["model", "rows", "seconds", "peak GB", "least ESS", "verdict"], rows)}
"""
