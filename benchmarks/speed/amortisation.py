"""Many new data sets: an encoder with `correct="auto"`, beside NumPyro's NUTS and sbi's neural posterior estimation."""

import contextlib
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, megabytes
from configs import epidemic
from inclusive_vi.randomness import Noise, seeded

TIMED = True
DESIGN = Noise("design", dtype=torch.float32).normal((50, 10))
WARM_UP, DRAWS, CHECKED = 200, 2000, 40


class Regression(ivi.Model):
    """A data set is 50 binary outcomes at fixed covariates, under a logistic regression with 10 coefficients."""

    observed = "x"

    def latents(self, schema: ivi.models.Schema) -> dict[str, ivi.Latent]:
        return {"beta": ivi.Latent(10, per_row=True)}

    def log_row_prior(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        return Normal(0.0, 0.5).log_prob(z["beta"]).sum(-1)

    def predictive(self, z: dict[str, Tensor], data: dict[str, Tensor]) -> torch.distributions.Bernoulli:
        return torch.distributions.Bernoulli(logits=z["beta"] @ DESIGN.to(z["beta"]).T)


def draw_regression(count: int) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    latents = {"beta": 0.5 * torch.randn(count, 10)}
    return latents, {"x": Regression().predictive(latents, {}).sample()}


TASKS = {
    "sir": (epidemic.SIR, epidemic.draw, "FlowEncoder"),
    "regression": (Regression, draw_regression, ivi.families.GaussianEncoder(covariance="full")),
}


def _potential(name: str) -> Callable[[Any, Any], Any]:
    """Of the unconstrained latents, in JAX."""
    import jax
    import jax.numpy as jnp

    def regression(beta: Any, x: Any) -> Any:
        logits = DESIGN.numpy() @ beta
        return 2 * beta @ beta - (x * logits - jax.nn.softplus(logits)).sum()

    def sir(logs: Any, x: Any) -> Any:
        infection, recovery = jnp.exp(logs) * epidemic.DAYS_APART / epidemic.STEPS_APART

        def change(state: Any) -> Any:
            susceptible, infected = jnp.exp(jnp.minimum(state, 0))
            return jnp.stack([-infection * infected, infection * susceptible - recovery])

        def step(state: Any, _: None) -> tuple[Any, Any]:
            second = change(state + (first := change(state)) / 2)
            third = change(state + second / 2)
            return state + (first + 2 * (second + third) + change(state + third)) / 6, state[1]

        start = jnp.array([math.log1p(-1 / epidemic.PEOPLE), -math.log(epidemic.PEOPLE)])
        steps = epidemic.STEPS_APART * (epidemic.SURVEYS - 1) + 1
        level = jnp.minimum(jax.lax.scan(step, start, None, steps)[1][:: epidemic.STEPS_APART], -1e-6)
        white = (logs - jnp.log(jnp.array([0.4, 0.125]))) / jnp.array([0.5, 0.2])
        return white @ white / 2 - (x * level + (epidemic.TESTED - x) * jnp.log1p(-jnp.exp(level))).sum()

    return {"sir": sir, "regression": regression}[name]


def nuts(name: str, data: np.ndarray, start: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Seconds for a data set, one at a time and vectorised, both compiled beforehand; and draws of the latter."""
    import jax
    import numpyro

    potential = _potential(name)

    def chain(key: Any, x: Any) -> Any:
        begin, move = numpyro.infer.hmc.hmc(lambda z: potential(z, x), algo="NUTS")
        state = begin(jax.numpy.asarray(start), WARM_UP, dense_mass=True, rng_key=key)
        return jax.lax.scan(lambda at, _: ((moved := move(at)), moved.z), state, None, WARM_UP + DRAWS)[1][
            WARM_UP:
        ]

    keys, seconds = jax.random.split(jax.random.PRNGKey(0), len(data)), []
    for function in (lambda *given: jax.lax.map(lambda pair: chain(*pair), given), jax.vmap(chain)):
        compiled, began = jax.jit(function).lower(keys, data).compile(), time.process_time()
        draws = np.asarray(compiled(keys, data))
        seconds.append((time.process_time() - began) / len(data))
    return seconds[0], seconds[1], np.exp(draws) if name == "sir" else draws


def npe(draw: Callable[[int], Any], new: Tensor, seconds: float) -> tuple[float, np.ndarray]:
    """Trained for about so long, unless its own stopping rule ends it. Seconds for a data set, and its draws."""
    from sbi.inference import NPE

    latents, rows = draw(20_000)

    def trained(epochs: int) -> Any:
        inference = NPE(density_estimator="nsf", show_progress_bars=False)
        inference.append_simulations(torch.column_stack(list(latents.values())), rows["x"])
        return inference.train(max_num_epochs=epochs)

    began = time.process_time()
    trained(2)  # to count what an epoch costs; sbi makes one more than it is told
    estimator = trained(math.ceil(3 * seconds / (time.process_time() - began)))
    began = time.process_time()
    with torch.no_grad():
        draws = estimator.sample((DRAWS,), new).transpose(0, 1).numpy()
    return (time.process_time() - began) / len(new), draws


def share_right(mean: np.ndarray, sd: np.ndarray, exact: np.ndarray) -> str:
    gaps = np.maximum(np.abs(mean - exact.mean(1)) / exact.std(1), np.abs(sd / exact.std(1) - 1))
    return f"{(gaps.max(1) < 0.1).mean():.0%}"


def growth(path: str, rows: int) -> tuple[float, float]:
    """The seconds and the peak megabytes of a process that streams the answers for so many data sets."""
    posterior, began = ivi.load(path, model=Regression()), time.process_time()
    for _ in posterior.predict_chunks(draw_regression(rows)[1], correct="auto"):
        pass
    return time.process_time() - began, megabytes("VmHWM")


def run(quick: bool) -> str:
    count, lines, costs = 200 if quick else 1000, [], []
    warnings.simplefilter("ignore")
    for name, (model, draw, family) in TASKS.items():
        began = time.process_time()
        posterior = ivi.fit(model(), ivi.data.Simulations(draw), family=family)
        training = time.process_time() - began
        with seeded("new data sets"):
            new = draw(count)[1]["x"]
        began = time.process_time()
        found = posterior.predict({"x": new}, correct="auto")
        ours = (time.process_time() - began) / count
        start = np.log([0.4, 0.125]) if name == "sir" else np.zeros(10)
        *times, chains = in_fresh_process(nuts, name, new[:CHECKED].numpy(), start.astype(np.float32))
        exact = posterior.sample_rows({"x": new[:CHECKED]}, 20_000, correct="importance", proposals=40_000)
        exact = (
            torch.cat([value.reshape(20_000, CHECKED, -1) for value in exact.values()], -1)
            .transpose(0, 1)
            .numpy()
        )
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # sbi writes logs
            torch.manual_seed(0)
            amortised, guessed = npe(draw, new[:CHECKED], training)
        moments = (found.filter(regex=end).to_numpy()[:CHECKED] for end in ("_mean$", "_sd$"))
        lines += [
            [
                f"`{name}`",
                "`auto`",
                f"{1e3 * ours:.1f}",
                share_right(*moments, exact),
                f"{found['flagged'].mean():.1%}",
            ],
            ["", "NUTS", f"{1e3 * min(times):.1f}", share_right(chains.mean(1), chains.std(1), exact), ""],
            [
                "",
                "sbi's NPE",
                f"{1e3 * amortised:.1f}",
                share_right(guessed.mean(1), guessed.std(1), exact),
                "",
            ],
        ]
        even = f"{training / (min(times) - ours):,.0f}" if min(times) > ours else "never"
        rungs = ", ".join(
            f"{rung} {share:.0%}" for rung, share in found["correction"].value_counts(True).items()
        )
        faster = "vectorised" if times[1] < times[0] else "in turn"
        costs.append([f"`{name}`", f"{training:.0f}", f"{ours / min(times):.2f}", even, rungs, faster])
        print(lines[-3:], costs[-1], times, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        posterior.save(path := f"{folder}/regression.pt")
        few, many = (in_fresh_process(growth, path, rows) for rows in (count, 10 * count))
    return f"""# Many new data sets

An encoder is trained on simulations, and asked about {count:,} new data sets with `correct="auto"`. `sir` is the
epidemic of `configs/sir.yaml`, with `FlowEncoder`. `regression` is logistic, with 10 coefficients and 50 outcomes,
and a `GaussianEncoder` with a full covariance. Times are CPU time, on one seed.

The peers answer the first {CHECKED} data sets. NUTS is NumPyro's, in single precision with a dense mass matrix: one
chain of {WARM_UP} + {DRAWS:,} moves for each data set, which gives about the precision that `auto` stops at. It is
compiled once, outside its time, and gets the faster of running in turn and vectorised. sbi trains a spline flow on
20,000 simulations for as long as our fit took, gives {DRAWS:,} draws, and does not use the likelihood. An answer is
right if every mean is within 0.1 sd, and every sd within 10%, of 40,000 weighted draws. NUTS's column checks that
reference too.

{table(["task", "method", "ms a data set", "right", "flagged"], lines)}

{table(["task", "training (s)", "`auto` / NUTS", "data sets that repay the training", "rungs", "NUTS ran"], costs)}

From {count:,} to {10 * count:,} data sets of `regression`, streamed, the time grew {many[0] / few[0]:.1f} times, and
the peak memory went from {few[1]:,.0f} to {many[1]:,.0f} MB.
"""
