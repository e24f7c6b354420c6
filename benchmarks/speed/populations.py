"""The population model of configs/theophylline.yaml, beside NumPyro's NUTS."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from configs.one_compartment import USUAL, OneCompartment, concentration

TIMED = True
SHARED, NEW_SUBJECTS = ("typical", "spread", "noise"), 200


def theophylline() -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["INCLUSIVE_VI_DATA"]) / "theophylline.csv")


def simulated(count: int, seed: int) -> pd.DataFrame:
    """Subjects with the real ones' doses and times, from about their fitted population."""
    random, real = np.random.default_rng(seed), theophylline()
    dose, hours = (real[name].to_numpy().reshape(12, 11)[np.arange(count) % 12] for name in ("Dose", "Time"))
    logs = USUAL + random.normal(size=(count, 3)) * [0.65, 0.3, 0.15]
    level = concentration(*map(torch.tensor, (logs, dose, hours))).numpy() + random.normal(0, 0.7, dose.shape)
    columns = {"Dose": dose, "Time": hours, "conc": level}
    return pd.DataFrame({"Subject": np.arange(count).repeat(11)} | {k: v.ravel() for k, v in columns.items()})


def nuts(
    frame: pd.DataFrame, chains: int, warm_up: int, draws: int
) -> tuple[float, dict[str, np.ndarray], float]:
    """CPU seconds, the draws, and the smallest effective size. The centred form suits such informative data."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer, sample

    numpyro.enable_x64()
    dose, hours, level = (frame[name].to_numpy().reshape(-1, 11) for name in ("Dose", "Time", "conc"))

    def model() -> None:
        typical = sample("typical", distributions.Normal(jnp.array(USUAL), 0.5))
        spread = sample("spread", distributions.HalfNormal(jnp.full(3, 0.5)))
        logs = sample("logs", distributions.Normal(typical, spread).expand((len(dose), 3)))
        absorption, clearance, volume = jnp.exp(logs).T[..., None]
        rise = jnp.exp(-clearance / volume * hours) - jnp.exp(-absorption * hours)
        mean = dose * absorption / (volume * absorption - clearance) * rise
        sample("conc", distributions.Normal(mean, sample("noise", distributions.HalfNormal(1.0))), obs=level)

    start, began = (
        time.process_time(),
        {"typical": jnp.array(USUAL), "logs": jnp.tile(jnp.array(USUAL), (len(dose), 1))},
    )
    kernel = infer.NUTS(
        model, init_strategy=infer.init_to_value(values=began | {"spread": jnp.full(3, 0.3), "noise": 1.0})
    )
    sampler = infer.MCMC(
        kernel,
        num_warmup=warm_up,
        num_samples=draws,
        num_chains=chains,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    found = {name: np.array(value) for name, value in sampler.get_samples(group_by_chain=True).items()}
    seconds = time.process_time() - start
    least = min(numpyro.diagnostics.effective_sample_size(found[name]).min() for name in SHARED)
    return seconds, {name: value.reshape(-1, *value.shape[2:]) for name, value in found.items()}, least


def gaps(mean: np.ndarray, sd: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The larger of a mean's gap, in sds, and an sd's, as a share."""
    return np.maximum(abs(mean - draws.mean(0)), abs(sd - draws.std(0))) / draws.std(0)


def compared(frame: pd.DataFrame, effort: tuple[int, int, int]) -> list[str]:
    layout, start = ivi.data.Groups(by="Subject"), time.process_time() + os.times().children_user
    data = ivi.Table(frame, target="conc", features=["Dose", "Time"], standardise=False, layout=layout)
    posterior = ivi.fit(OneCompartment(), data, objective="MSC")
    seconds, summary = time.process_time() + os.times().children_user - start, posterior.summary()
    new, start = simulated(NEW_SUBJECTS, 1).groupby("Subject").nth([2, 8]), time.process_time()
    flagged = posterior.predict(new)["flagged"].sum()
    each = 1000 * (time.process_time() - start) / NEW_SUBJECTS
    own = posterior.predict(frame.iloc[: 11 * 50])
    peer_seconds, draws, least = nuts(frame, *effort)
    shared = np.concatenate([draws[name].reshape(len(draws[name]), -1) for name in SHARED], 1)
    figures = (own.filter(regex=f"^logs.*_{figure}$").to_numpy() for figure in ("mean", "sd"))
    subjects = gaps(*figures, draws["logs"][:, : len(own)])
    return [
        f"{len(frame) // 11:,}",
        "yes" if posterior.diagnostics().trusted else "no",
        f"{seconds:.0f} s, ESS {summary['ess_bulk'].min():,.0f}",
        f"{peer_seconds:.0f} s, ESS {least:,.0f} ({effort[0]} x {effort[1]:,} + {effort[2]:,})",
        f"{gaps(summary['mean'].to_numpy(), summary['sd'].to_numpy(), shared).max():.3f}",
        f"{np.median(subjects):.3f}, {subjects.max():.3f}",
        f"{each:.0f} ms, {flagged} flagged",
    ]


def page(rows: list[list[str]]) -> str:
    header = ["subjects", "trusted", "ours", "NUTS (chains x warm-up + draws)", "population's gap"]
    return f"""# A population model beside NUTS

`configs/theophylline.yaml` on its twelve subjects, and on simulated ones with the same doses and times. Times
are CPU seconds, with compilation, on a shared machine. ESS is the smallest of the shared latents'. NUTS has a
diagonal mass, the centred form, and a start at the prior's centre.

A gap is the larger of the difference in a mean, in sds, and in an sd, as a share. It includes NUTS's own Monte
Carlo error. The subjects' gaps are of `predict` on up to 50 training subjects. The last column is `predict` on
{NEW_SUBJECTS} new subjects with two measurements each.

{table([*header, "subjects' gaps: median, worst", "a new subject"], rows)}
"""


def run(quick: bool) -> str:
    warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
    rows = [compared(theophylline(), (2, 1000, 5000))]
    return page(rows if quick else [*rows, compared(simulated(2000, 0), (1, 500, 1500))])
