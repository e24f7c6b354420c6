"""The fully Bayesian volatility model of S&P 500 returns, against NumPyro's NUTS."""

import time
import warnings

import numpy as np
import torch

import inclusive_vi as ivi
from benchmarks.tables import table
from inclusive_vi.data import Series
from inclusive_vi.models.volatility import rounding_variance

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


def run(quick: bool) -> str:
    data = ivi.Table("sp500.csv", layout=Series(log_returns=True)).load()
    y, draws = data.train.take()["y"], 1000 if quick else 4000
    objective = ivi.objectives.MSC(ivi.kernels.HMC(chains=32, step_size=0.1))
    torch.set_num_threads(1)  # a second thread's waiting would count as CPU time, and NUTS has one chain
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivi.InclusiveVIWarning)
        posterior = ivi.fit("BayesianVolatility", data, objective=objective, max_steps=200, stop=False)
    seconds, summary, diagnostics = time.process_time() - began, posterior.summary(), posterior.diagnostics()
    reference, reference_seconds = nuts(y[0].numpy(), float(rounding_variance(y)), draws)
    rows = []
    for name, (mean, sd, effective) in reference.items():
        ours = summary.loc[f"{name}[close]"]
        figures = (f"{ours['mean']:.4f} ({ours['sd']:.4f})", f"{mean:.4f} ({sd:.4f})")
        rates = ((ours["sd"] / ours["mcse"]) ** 2 / seconds, effective / reference_seconds)
        rows.append(
            (name, *figures, f"{abs(ours['mean'] - mean) / sd:.2f}", "{:.1f} / {:.1f}".format(*rates))
        )
    header = ("parameter", "ours: mean (sd)", "NUTS: mean (sd)", "gap in NUTS sds")
    header = (*header, "effective draws a CPU second: ours / NUTS")
    return f"""## Bayesian volatility of the S&P 500

`configs/sp500.yaml` ({posterior.target.space.size:,} latents), one seed, against one NumPyro NUTS chain of
{draws // 4:,} warm-up and {draws:,} kept draws on the same density. Ours took {seconds:.0f} CPU seconds
({posterior.record.updates:,} updates, correction "{diagnostics.correction}") and NUTS
{reference_seconds:.0f}, compilation included.

{table(header, rows)}

Our verdict: {diagnostics}
"""
