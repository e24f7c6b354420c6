"""An SL-DAIS update through the Trainer, beside NumPyro's inside `lax.scan`."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.jankowiak2022.fits import covtype, elbo_and_draws, train, with_error
from benchmarks.tools.tables import table
from benchmarks.tools.timing import time_trainer
from inclusive_vi.models import LogisticRegression
from inclusive_vi.objectives import SLDAIS

TIMED = True

ROWS_USED = 256  # in the surrogate, and in a minibatch
RATE = 0.001  # the paper's


def numpyro_fit(
    x: Any, y: Any, base: str, steps: int, updates: int, draws: int
) -> tuple[float, float, Tensor]:
    """Seconds to compile, seconds an update, and each draw's bound on all rows."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import SVI, Trace_ELBO
    from numpyro.infer.autoguide import AutoSurrogateLikelihoodDAIS
    from numpyro.infer.initialization import init_to_median

    numpyro.enable_x64()
    x, y = jnp.asarray(np.column_stack([np.ones(len(x)), x])), jnp.asarray(y)
    chosen = np.random.default_rng(0).choice(len(x), ROWS_USED, replace=False)
    surrogate_x, surrogate_y = x[chosen], y[chosen]

    def prior() -> Any:
        return numpyro.sample("beta", dist.Normal(jnp.zeros(x.shape[1]), 1.0).to_event(1))

    def model(x: Any, y: Any, batch: int | None = ROWS_USED) -> None:
        beta = prior()
        with numpyro.plate("rows", len(x), subsample_size=batch):
            logits = numpyro.subsample(x, event_dim=1) @ beta
            numpyro.sample("y", dist.Bernoulli(logits=logits), obs=numpyro.subsample(y, event_dim=0))

    def surrogate() -> None:
        beta = prior()
        first = jnp.full(ROWS_USED, len(x) / ROWS_USED)
        weights = numpyro.param("weights", first, constraint=dist.constraints.positive)
        with numpyro.plate("rows", ROWS_USED), numpyro.handlers.scale(scale=weights):
            numpyro.sample("y", dist.Bernoulli(logits=surrogate_x @ beta), obs=surrogate_y)

    guide = AutoSurrogateLikelihoodDAIS(
        model, surrogate, K=steps, base_dist=base, eta_init=1e-3, eta_max=0.25, init_loc_fn=init_to_median
    )
    # The paper's schedule: a tenth of the rate after each third of the run.
    svi = SVI(
        model, guide, numpyro.optim.Adam(lambda step: RATE * 0.1 ** (3 * step // updates)), Trace_ELBO()
    )
    state = svi.init(jax.random.PRNGKey(0), x, y)

    def scan(state: Any, x: Any, y: Any) -> Any:
        return jax.lax.scan(lambda state, _: svi.stable_update(state, x, y), state, None, updates)[0]

    begun = time.perf_counter()
    compiled = jax.jit(scan).lower(state, x, y).compile()
    ready = time.perf_counter()
    parameters = svi.get_params(jax.block_until_ready(compiled(state, x, y)))
    per_update = (time.perf_counter() - ready) / updates
    keys = jax.random.split(jax.random.PRNGKey(1), draws)
    bounds = jax.lax.map(lambda key: -Trace_ELBO().loss(key, parameters, model, guide, x, y, None), keys)
    return ready - begun, per_update, torch.tensor(np.asarray(bounds))


def run(quick: bool) -> str:
    rows, steps, updates, draws = (50_000, 8, 10_000, 500) if quick else (50_000, 8, 30_000, 2000)
    dataset = covtype(rows)
    data, lines = dataset.train.take(), []
    bases = [("MeanFieldGaussian", "diagonal"), ("FullRankGaussian", "cholesky")]
    for family, base in bases[: 1 if quick else 2]:
        first, theirs, bounds = numpyro_fit(data["x"].numpy(), data["y"].numpy(), base, steps, updates, draws)
        lines.append([family, "NumPyro", f"{first:.0f}", f"{1e6 * theirs:,.0f}", "1", with_error(bounds)])
        for name, plain in [("ours", False), ("ours, no warm start or anchor", True)][: 1 if quick else 2]:
            objective = SLDAIS(steps=steps, draws=1, anchor=not plain)
            options = {"learning_rate": 3 * RATE, "warm_start": not plain, "patience": updates // 6}
            ours = time_trainer(LogisticRegression(), data, family, objective, updates, **options)
            fit = train(LogisticRegression(), dataset, family, objective, updates, compile=True, **options)
            speed = [f"{ours.first:.0f}", f"{1e6 * ours.per_update:,.0f}", f"{theirs / ours.per_update:.2f}"]
            label = name if ours.compiled else f"{name} (not compiled)"
            lines.append([family, label, *speed, with_error(elbo_and_draws(fit, draws)[0])])
    header = ["base", "library", "compiling (s)", "an update (µs)", "rate, NumPyro = 1", "ELBO"]
    return f"""# SL-DAIS beside NumPyro

Logistic regression on {rows:,} rows of Covertype: K = {steps}, {ROWS_USED} random surrogate rows,
minibatches of {ROWS_USED}, one draw, float64, {updates:,} updates, one run each. Ours goes through the
Trainer with its default logging, and its compiling time includes the first stretch of updates; NumPyro's
`AutoSurrogateLikelihoodDAIS` runs inside `lax.scan` with the paper's schedule. The ELBO is on all rows, ±
its Monte Carlo error. Our warm start is not counted among the updates.

{table(header, lines)}"""
