"""Tables for the benchmarks of formulas, and the timing of a whole process that fits one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Outcome(NamedTuple):
    """`ess` is the least bulk effective sample size over all coefficients, sds and group effects."""

    seconds: float
    ess: float
    verdict: str
    gigabytes: float


def grouped_table(rows: int, groups: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    age, area = random.normal(50, 10, rows), random.integers(3, size=rows)
    broker, item = random.integers(groups, size=rows), random.integers(20, size=rows)
    years = random.uniform(0.5, 3, rows)
    eta = 0.03 * (age - 50) + np.array([0, 0.5, -0.4])[area] + random.normal(0, 0.5, groups)[broker]
    return pd.DataFrame(
        {
            "age": age,
            "area": np.array(["city", "farm", "town"])[area],
            "broker": [f"b{number}" for number in broker],
            "item": [f"i{number}" for number in item],
            "years": years,
            "pressure": 120 + 10 * eta + random.normal(0, 10, rows),
            "claims": random.poisson(years * np.exp(eta - 1)),
            "visits": random.poisson(3 * np.exp(eta) * random.gamma(2, 0.5, rows)),
            "sold": (random.uniform(size=rows) < expit(eta + random.normal(0, 0.7, 20)[item])).astype(int),
        }
    )


def whole_process(
    table: pd.DataFrame, formula: str, likelihood: str, library: str = "inclusive_vi"
) -> Outcome:
    import arviz

    python = os.environ.get("BAMBI_PYTHON", sys.executable) if library == "bambi" else sys.executable
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(source := Path(folder, "table.csv"), index=False)
        output, script = Path(folder, "draws.npy"), Path(__file__).with_name("formula_fit.py")
        start = time.perf_counter()
        done = subprocess.run(
            [python, "-P", script, library, output, source, formula, likelihood],
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"{library} failed. For Bambi, is BAMBI_PYTHON set?\n{done.stderr[-2000:]}")
        ess = arviz.ess(arviz.convert_to_dataset(np.load(output)))["x"].min()
    return Outcome(seconds, float(ess), *json.loads(done.stdout.splitlines()[-1]))
