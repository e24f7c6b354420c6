"""Time for one update of a small model, beside Pyro and NumPyro."""

import os
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import spread, table
from benchmarks.tools.timing import Timing, in_fresh_process, seconds, time_trainer
from inclusive_vi.data.dataset import Dataset

TIMED = True
DRAWS, RATE = 10, 0.01
OBJECTIVES = {
    "parallel IMH": lambda: ivi.objectives.MSC(ivi.kernels.ParallelIMH(chains=DRAWS)),
    "ELBO": lambda: ivi.objectives.ELBO(draws=DRAWS),
}


def ours(dataset: Dataset, name: str, updates: int, compiled: bool) -> Timing:
    parts = ("HierarchicalLogisticRegression", dataset, "MeanFieldGaussian", OBJECTIVES[name]())
    timing = time_trainer(*parts, updates, learning_rate=RATE, compile=compiled)
    assert timing.compiled == compiled
    return timing


def pyro_elbo(x: torch.Tensor, y: torch.Tensor, updates: int, jit: bool) -> Timing:
    import pyro
    import pyro.distributions as dist

    zero, one = x.new_zeros(()), x.new_ones(())

    def model() -> None:
        sigma_beta = pyro.sample("sigma_beta", dist.HalfNormal(one))
        sigma_alpha = pyro.sample("sigma_alpha", dist.HalfNormal(one))
        beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), sigma_beta[..., None]).to_event(1))
        alpha = pyro.sample("alpha", dist.Normal(zero, sigma_alpha))
        with pyro.plate("rows", len(x)):
            logits = alpha + (beta @ x.T if beta.ndim == 1 else beta.squeeze(-2) @ x.T)
            pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    pyro.clear_param_store()
    loss = partial(pyro.infer.JitTrace_ELBO, ignore_jit_warnings=True) if jit else pyro.infer.Trace_ELBO
    elbo = loss(num_particles=DRAWS, vectorize_particles=True, max_plate_nesting=1)
    svi = pyro.infer.SVI(model, pyro.infer.autoguide.AutoNormal(model), pyro.optim.Adam({"lr": RATE}), elbo)
    with pyro.validation_enabled(False):
        # TorchScript goes on optimising over its first few calls.
        first, later = (seconds(lambda n=n: [svi.step() for _ in range(n)]) for n in (5, updates))
    return Timing(first, later / updates, jit)


def numpyro_elbo(x: torch.Tensor, y: torch.Tensor, updates: int) -> Timing:
    import jax
    import numpyro
    import numpyro.distributions as dist

    numpyro.enable_x64()
    features, labels = jax.numpy.asarray(x.numpy()), jax.numpy.asarray(y.numpy())

    def model() -> None:
        sigma_beta = numpyro.sample("sigma_beta", dist.HalfNormal(1.0))
        sigma_alpha = numpyro.sample("sigma_alpha", dist.HalfNormal(1.0))
        beta = numpyro.sample("beta", dist.Normal(0.0, sigma_beta).expand([x.shape[1]]).to_event(1))
        alpha = numpyro.sample("alpha", dist.Normal(0.0, sigma_alpha))
        with numpyro.plate("rows", len(x)):
            numpyro.sample("y", dist.Bernoulli(logits=alpha + features @ beta), obs=labels)

    guide = numpyro.infer.autoguide.AutoNormal(model)
    svi = numpyro.infer.SVI(
        model, guide, numpyro.optim.Adam(RATE), numpyro.infer.Trace_ELBO(num_particles=DRAWS)
    )
    state = svi.init(jax.random.key(0))
    scan = jax.jit(lambda state: jax.lax.scan(lambda state, _: svi.update(state), state, length=updates))
    first, later = (seconds(lambda: jax.block_until_ready(scan(state))) for _ in range(2))
    return Timing(first - later, later / updates, True)


def compare(repeats: int, updates: int) -> str:
    dataset = ivi.Table("pima.csv", target="diabetes").load()
    x, y = dataset.train.tensors["x"], dataset.train.tensors["y"]
    contenders: dict[str, Callable[[], Timing]] = {
        **{f"ours, {name}": partial(ours, dataset, name, updates, True) for name in OBJECTIVES},
        "ours, parallel IMH, not compiled": partial(ours, dataset, "parallel IMH", 1000, False),
        "NumPyro, ELBO inside `lax.scan`": partial(numpyro_elbo, x, y, updates),
        "Pyro, vectorised ELBO": partial(pyro_elbo, x, y, 500, False),
        "Pyro, vectorised `JitTrace_ELBO`": partial(pyro_elbo, x, y, 500, True),
    }
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        rounds = [{name: measure() for name, measure in contenders.items()} for _ in range(repeats)]
    medians = {name: statistics.median(each[name].per_update for each in rounds) for name in contenders}
    *_, numpyro_time, pyro_eager, pyro_jit = medians.values()
    pyro_time = min(pyro_eager, pyro_jit)
    timed_inside = [f"ours, {name}" for name in OBJECTIVES]
    rows = [
        [
            name,
            spread([1e6 * each[name].per_update for each in rounds], 0),
            f"{pyro_time / medians[name]:.1f}",
            f"{numpyro_time / medians[name]:.2f}",
            f"{rounds[0][name].first:.1f} / {rounds[-1][name].first:.1f}",
            f"{spread([100 * each[name].outside for each in rounds], 0)}%" if name in timed_inside else "",
        ]
        for name in contenders
    ]
    header = [
        "update",
        "µs each",
        "rate / Pyro's",
        "rate / NumPyro's",
        "start-up, s: first / later run",
        "outside the compiled code",
    ]
    return table(header, rows)


def on_one_core(repeats: int, updates: int) -> str:
    """A new process inherits the affinity, and torch and XLA size their pools by it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        return in_fresh_process(compare, repeats, updates)
    finally:
        os.sched_setaffinity(0, cores)


def run(quick: bool) -> str:
    repeats, updates = (2, 20_000) if quick else (3, 50_000)
    tables = f"With every core, which is each library's default:\n\n{compare(repeats, updates)}"
    if hasattr(os, "sched_setaffinity") and not quick:
        tables += "\n\nPinned to one core, since threads can slow so small a model:\n\n"
        tables += on_one_core(repeats, updates)
    return f"""# Time for an update

Hierarchical logistic regression on `pima.csv` (768 x 8), a mean-field q, {DRAWS} draws, Adam, float64. Ours go
through the Lightning Trainer with its default logging, validation and checkpoints, for {updates:,} updates.
Mean ± sd of {repeats} interleaved repeats. Start-up is compilation: from an empty cache, and then for a later
fit in the same process. The last column is the share of that same run's time which is not spent in the function
that `torch._inductor.compile` returns: drawing noise, statistics, logging, validation and checkpoints.

The peers run in bare loops, with no logging, and Pyro without validation. The rate against Pyro is against the faster
of its two rows. Our ELBO leaves out the score term of its gradient (sticking the landing), and theirs keep it.

{tables}
"""
