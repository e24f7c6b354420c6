"""An SL-DAIS update through the Trainer, beside NumPyro's inside `lax.scan`, on the same batches and rates."""

import math
import os
import tempfile
import time
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.jankowiak2022.fits import covtype, elbo_and_draws, with_error
from benchmarks.tools.tables import table
from benchmarks.tools.timing import time_trainer
from inclusive_vi.data.minibatches import IndependentBatches
from inclusive_vi.modelling.rows import Batch
from inclusive_vi.models import LogisticRegression
from inclusive_vi.objectives import SLDAIS
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.schedule import Schedule

TIMED = True

ROWS, STEPS, SEED = 50_000, 8, 0
ROWS_USED = 256  # in the surrogate, and in a minibatch
RATES = (3e-3, 3e-4, 3e-5)  # for each third of the run
FIRST_SD = 0.1  # of the base, and NumPyro's default
BASES = {"MeanFieldGaussian": "diagonal", "FullRankGaussian": "cholesky"}


class Result(NamedTuple):
    """Seconds to compile, seconds an update, and each draw's bound on all rows."""

    compiling: float
    per_update: float
    bounds: Tensor


def numpyro_fit(data: Batch, family: str, updates: int, draws: int) -> Result:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import SVI, Trace_ELBO
    from numpyro.infer.autoguide import AutoSurrogateLikelihoodDAIS
    from numpyro.infer.initialization import init_to_value

    numpyro.enable_x64()
    x, y = jnp.asarray(np.column_stack([np.ones(ROWS), data["x"].numpy()])), jnp.asarray(data["y"].numpy())
    chosen = np.random.default_rng(SEED).choice(ROWS, ROWS_USED, replace=False)
    surrogate_x, surrogate_y = x[chosen], y[chosen]
    # A plate's `subsample_size` would shuffle for each batch, which would be most of the time.
    source = IndependentBatches(ROWS, ROWS_USED, SEED)
    batches = jnp.asarray(np.stack([source.indices(update).numpy() for update in range(updates)]))

    def weighted(x: Any, y: Any, weights: Any) -> None:
        beta = numpyro.sample("beta", dist.Normal(jnp.zeros(x.shape[1]), 1.0).to_event(1))
        with numpyro.plate("rows", len(x)), numpyro.handlers.scale(scale=weights):
            numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    def model(x: Any, y: Any) -> None:
        weighted(x, y, ROWS / len(x))

    def surrogate() -> None:
        first = jnp.full(ROWS_USED, ROWS / ROWS_USED)
        weights = numpyro.param("weights", first, constraint=dist.constraints.positive)
        weighted(surrogate_x, surrogate_y, weights)

    guide = AutoSurrogateLikelihoodDAIS(
        model,
        surrogate,
        K=STEPS,
        base_dist=BASES[family],
        eta_init=1e-3,
        eta_max=0.25,
        init_loc_fn=init_to_value(values={"beta": jnp.zeros(x.shape[1])}),
        init_scale=FIRST_SD,
    )
    adam = numpyro.optim.Adam(lambda update: jnp.asarray(RATES)[len(RATES) * update // updates])
    svi = SVI(model, guide, adam, Trace_ELBO())
    state = svi.init(jax.random.key(SEED), x[batches[0]], y[batches[0]])

    def scan(state: Any, x: Any, y: Any, batches: Any) -> Any:
        return jax.lax.scan(lambda state, rows: svi.stable_update(state, x[rows], y[rows]), state, batches)[0]

    begun = time.perf_counter()
    compiled = jax.jit(scan).lower(state, x, y, batches).compile()
    ready = time.perf_counter()
    state = jax.block_until_ready(compiled(state, x, y, batches))
    per_update = (time.perf_counter() - ready) / updates
    parameters, keys = svi.get_params(state), jax.random.split(jax.random.key(SEED + 1), draws)
    bounds = jax.lax.map(lambda key: -Trace_ELBO().loss(key, parameters, model, guide, x, y), keys)
    return Result(ready - begun, per_update, torch.tensor(np.asarray(bounds)))


def our_fit(data: Batch, family: str, updates: int, draws: int) -> Result:
    """The rate is set when a window opens, so windows of a third of the run give it the fixed schedule."""
    third = updates // len(RATES)
    rate = property(lambda schedule: RATES[min(schedule.window_end // third, len(RATES)) - 1])
    objective = SLDAIS(steps=STEPS, surrogate_rows=ROWS_USED, batch_size=ROWS_USED, draws=1, anchor=False)
    options = {"seed": SEED, "warm_start": False, "average": False, "patience": third}
    engines, start = [], Engine.start

    def narrow_start(engine: Engine) -> None:
        engines.append(engine)
        torch.nn.init.constant_(engine.approximation.family.get_parameter("log_scale"), math.log(FIRST_SD))
        start(engine)

    with mock.patch.object(Schedule, "rate", rate), mock.patch.object(Engine, "start", narrow_start):
        timing = time_trainer(LogisticRegression(), data, family, objective, updates, **options)
    if not timing.compiled:
        raise RuntimeError("The update did not compile.")
    return Result(timing.first, timing.per_update, elbo_and_draws(engines[0].snapshot(), draws)[0])


def run(quick: bool) -> str:
    updates, draws = (9000, 500) if quick else (30_000, 1000)
    data, lines = covtype(ROWS).train.take(), []
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        for family in list(BASES)[: 1 if quick else 2]:
            theirs, ours = (fit(data, family, updates, draws) for fit in (numpyro_fit, our_fit))
            for library, (compiling, update, bounds) in {"NumPyro": theirs, "ours": ours}.items():
                speed = [f"{compiling:.0f}", f"{1e6 * update:,.0f}", f"{theirs.per_update / update:.2f}"]
                lines.append([family, library, *speed, with_error(bounds)])
    header = ["base", "library", "compiling (s)", "an update (µs)", "rate, NumPyro = 1", "ELBO"]
    return f"""# SL-DAIS beside NumPyro

Logistic regression on {ROWS:,} rows of Covertype: K = {STEPS}, {ROWS_USED} random surrogate rows, one draw, float64,
{updates:,} updates, one run each. Both libraries get the same start, N(0, {FIRST_SD}² I); the same minibatches of
{ROWS_USED}, drawn with replacement; and the same Adam, from {RATES[0]} and falling tenfold after each third of the
run. Both skip an update that is not finite. The ELBO is that of the last iterate on all rows, ± its Monte Carlo
error over {draws:,} draws.

This is the paper's plain algorithm. Our default adds a warm start, the anchor, eight draws and averaging;
[Large tables](large_tables.md) times that.

{table(header, lines)}

With the mean-field base, NumPyro's leapfrog step is clipped to exactly zero within 500 updates and never
returns. So its figure is that of mean-field with no annealing, and ours is below that. Its step with the
full-rank base was not recorded.

What differs:

| | NumPyro's `AutoSurrogateLikelihoodDAIS` | ours |
| --- | --- | --- |
| the loop | one `lax.scan` | the Trainer, with its default logging and checkpoints |
| a batch's row numbers | drawn beforehand, not timed | drawn in the run, and timed |
| the updates timed | all | the last four fifths |
| compiling | XLA, without `svi.init` | Inductor from an empty cache, with the first stretch of updates |
| a full-rank base | a scaled Cholesky factor | the same, with its off-diagonal parameters scaled down |
| the leapfrog step | from 0.001, at most 0.25, in the latents' units | found by trial, at most 1, in the base's sds |
| the surrogate's rows | a uniform sample | another sample, with each class represented |"""
