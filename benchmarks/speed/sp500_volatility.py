"""The fully Bayesian volatility model of S&P 500 returns, against NumPyro's NUTS."""

import time
import warnings

import numpy as np
import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from inclusive_vi.data import Series
from inclusive_vi.data.dataset import Dataset
from inclusive_vi.models.time_series.volatility import rounding_variance

TIMED = True
PARAMETERS = ("mu", "phi", "sigma")


def nuts(
    returns: np.ndarray, rounding: float, draws: int
) -> tuple[dict[str, tuple[float, float, float]], float]:
    """Each parameter's mean, sd and effective sample size, and the CPU seconds."""
    import jax
    import numpyro
    from numpyro import distributions

    numpyro.enable_x64()

    def model() -> None:
        mu = numpyro.sample("mu", distributions.Cauchy(0.0, 10.0))
        phi = numpyro.sample("phi", distributions.Uniform(-1.0, 1.0))
        sigma = numpyro.sample("sigma", distributions.HalfCauchy(5.0))
        shock = numpyro.sample("shock", distributions.Normal().expand(returns.shape))
        shock = shock.at[0].divide((1 - phi**2) ** 0.5)
        _, path = jax.lax.scan(lambda last, new: (phi * last + new,) * 2, 0.0, shock)
        variance = jax.numpy.exp(mu + sigma * path) + rounding
        numpyro.sample("y", distributions.Normal(0.0, variance**0.5), obs=returns)

    began = time.process_time()
    start = numpyro.infer.init_to_value(values={"mu": np.log(returns.var()), "phi": 0.9, "sigma": 0.1})
    kernel = numpyro.infer.NUTS(model, init_strategy=start)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=draws // 4, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0))
    found = {name: np.asarray(sampler.get_samples()[name]) for name in PARAMETERS}
    effective = numpyro.diagnostics.effective_sample_size
    figures = {
        name: (value.mean(), value.std(), float(effective(value[None]))) for name, value in found.items()
    }
    return figures, time.process_time() - began


def fit(data: Dataset, seed: int) -> tuple[ivi.Posterior, float]:
    """As the shipped config does, with the CPU seconds."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
        posterior = ivi.fit("BayesianVolatility", data, seed=seed)
    return posterior, time.process_time() - began


def run(quick: bool) -> str:
    data = ivi.Table("sp500.csv", layout=Series(log_returns=True)).load()
    y, draws = data.train.take()["y"], 1000 if quick else 4000
    torch.set_num_threads(1)  # a second thread's waiting would count as CPU time, and NUTS has one chain
    reference, reference_seconds = nuts(y[0].numpy(), float(rounding_variance(y)), draws)
    cells = [
        f"{mean:.4f} ({sd:.4f}); {effective / reference_seconds:.1f}"
        for mean, sd, effective in reference.values()
    ]
    rows = [("NUTS", f"{reference_seconds:.0f}", *cells, "", "")]
    for seed in range(1 if quick else 3):
        posterior, seconds = fit(data, seed)
        summary, diagnostics = posterior.summary(), posterior.diagnostics()
        ours = [summary.loc[f"{name}[close]"] for name in PARAMETERS]
        cells = [
            f"{row['mean']:.4f} ({row['sd']:.4f}); {(row['sd'] / row['mcse']) ** 2 / seconds:.1f}"
            for row in ours
        ]
        gap = max(
            abs(row["mean"] - mean) / sd for row, (mean, sd, _) in zip(ours, reference.values(), strict=True)
        )
        verdict = "yes" if diagnostics.trusted else f"no: {diagnostics.messages[0].partition('. ')[0]}"
        rows.append((f"ours, seed {seed}", f"{seconds:.0f}", *cells, f"{gap:.2f}", verdict))
    header = ("fit", "CPU seconds", *PARAMETERS, "largest gap in NUTS sds", "trusted")
    return f"""# Bayesian volatility of the S&P 500

`configs/sp500.yaml` ({posterior.fitted.target.space.size:,} latents), against one NumPyro NUTS chain of
{draws // 4:,} warm-up and {draws:,} kept draws on the same density, its compilation included. Each parameter has its
mean (sd), and then its effective draws a CPU second.

{table(header, rows)}
"""
