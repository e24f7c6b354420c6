"""Seven textbook analyses by `Formula`, against long runs of NUTS."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from inclusive_vi.data.reading.sources import locate
from inclusive_vi.models import Formula

TIMED = True
_SCALE = "student_t(3, 0, 59.3)"
_BRMS = {"centred_intercept": "student_t(3, 288.7, 59.3)", "sd": _SCALE, "sigma": _SCALE, "cor": "lkj(1)"}


class Analysis(NamedTuple):
    """`shown` are the rows that answer its question, and `answers` gives any that are not in the summary."""

    model: Formula
    shown: list[str]
    answers: Callable[[ivi.Posterior], pd.DataFrame] | None = None


def _curve(posterior: ivi.Posterior) -> pd.DataFrame:
    times = [10, 20, 30, 40]
    return posterior.predict({"times": times}, of="mean").set_axis([f"mean at {each}" for each in times])


ANALYSES = {
    "bcg": Analysis(Formula("effect | se(error) ~ 1 + (1 | Study)"), ["beta[intercept]"]),
    "lung": Analysis(Formula("time | cens(status == 1) ~ age + C(sex)", "weibull"), ["beta[sex=2]"]),
    "gasoline": Analysis(Formula("yield ~ C(batch) + temp", "beta"), ["beta[temp]"]),
    "sleepstudy": Analysis(
        Formula("Reaction ~ Days + (Days | Subject)", priors=_BRMS),
        ["sd[intercept|Subject]", "cor[intercept,Days|Subject]"],
    ),
    "mcycle": Analysis(Formula("accel ~ s(times)", parameters={"sigma": "s(times)"}), ["mean at 20"], _curve),
    "epil": Analysis(
        Formula("y ~ trt + lbase + lage + V4 + (1 | subject)", "poisson"),
        ["trt: progabide / placebo"],
        lambda posterior: posterior.contrast("trt", ("placebo", "progabide"), ratio=True),
    ),
    "cbpp": Analysis(
        Formula("cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"),
        ["period: 4 - 1"],
        lambda posterior: posterior.contrast("period", (1, 4)),
    ),
}


def read(name: str) -> pd.DataFrame:
    rows = pd.read_csv(locate(f"{name}.csv"))
    if name == "bcg":  # each trial's log risk ratio, and its usual standard error
        rows["effect"] = np.log(rows.eval("BCGTB / BCGVacc / (NoVaccTB / NoVacc)"))
        rows["error"] = np.sqrt(rows.eval("1 / BCGTB - 1 / BCGVacc + 1 / NoVaccTB - 1 / NoVacc"))
    return rows


def run(quick: bool) -> str:
    from benchmarks.accuracy.textbook_nuts import long_run

    draws, checks, answers = 500 if quick else 20_000, [], []
    for name, analysis in list(ANALYSES.items())[: 1 if quick else None]:
        rows, start = read(name), time.process_time()
        posterior = ivi.fit(analysis.model, rows)
        ours = pd.concat([posterior.summary(), analysis.answers(posterior) if analysis.answers else None])
        seconds = time.process_time() - start
        theirs, divergences = long_run(name, rows, draws)
        ours = ours.loc[theirs.index]
        errors = ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs(), (ours["sd"] / theirs["sd"] - 1).abs()
        terms = "".join(f", {key} ~ {text}" for key, text in analysis.model.parameter_terms.items())
        checks.append(
            [
                name,
                f"`{analysis.model.formula}{terms}`",
                "yes" if posterior.diagnostics().trusted else "NO",
                f"{seconds:.1f}",
                len(ours),
                f"{errors[0].max():.3f}",
                f"{errors[1].max():.1%}",
                f"{theirs['ess'].min():,.0f}",
                divergences,
            ]
        )
        print(*checks[-1], flush=True)
        answers += [
            [
                name,
                f"`{row}`",
                *(f"{side['mean'][row]:.3g} ({side['sd'][row]:.2g})" for side in (ours, theirs)),
            ]
            for row in analysis.shown
        ]
    checks, answers = (
        [[str(cell).replace("|", r"\|") for cell in row] for row in each] for each in (checks, answers)
    )
    header = [
        "table",
        "formula",
        "trusted",
        "CPU s",
        "quantities",
        "worst mean, in sds",
        "worst sd",
        "NUTS: least ESS",
        "divergences",
    ]
    return f"""# Textbook analyses against NUTS

Each is `ivi.fit` with no options, then its summary and any contrast or prediction. The times are those CPU seconds,
on a shared machine, without imports or the C++ compiler's own. Priors are the defaults, but for `sleepstudy`, which
has brms's for the intercept, the sds and the correlation. `lung` is Weibull, `gasoline` beta and `epil` Poisson.

The reference is NumPyro's NUTS with a dense mass matrix, one chain of {draws:,} draws after 2,000, on the same model
written apart from the package. Every row of the summary is compared, but for a smooth's coefficients, in whose place
stands its curve at four times.

{table(header, checks)}

The answers, as a posterior mean and sd:

{table(["table", "quantity", "ours", "NUTS"], answers)}
"""
