"""The gradient of a model with a loop: as a Python loop, with `ivi.scan`, and with JAX's `lax.scan`."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import inclusive_vi as ivi
from benchmarks.tools.tables import table
from benchmarks.tools.timing import in_fresh_process, seconds
from inclusive_vi.compiling.compiled_rows import compile_rows
from inclusive_vi.modelling.target import value_and_gradient

TIMED = True
DRAWS, LATENTS, STATES = 32, 20, 4
Y = np.random.default_rng(0).normal(size=200)
POINTS = 0.1 * np.random.default_rng(1).normal(size=(DRAWS, LATENTS))


# Each is written once, for torch or for jax.numpy as `xp`.
def garch(xp: Any, scan: Any, y: Any, z: Any) -> Any:
    memory = 0.5 * xp.exp(z[3])
    shocks = xp.exp(z[1]) + xp.exp(z[2]) * (y - z[0]) ** 2
    _, variances = scan(lambda last, shock: (shock + memory * last, last), xp.exp(z[4]), shocks)
    return -0.5 * ((y - z[0]) ** 2 / variances + xp.log(variances)).sum()


def predator_and_prey(xp: Any, scan: Any, y: Any, z: Any) -> Any:
    a, b, c, d = xp.exp(z[:4])

    def slope(logs: Any) -> Any:
        prey, predators = xp.exp(logs)
        return xp.stack([a - b * predators, d * prey - c])

    def step(logs: Any, _: Any) -> Any:
        first = slope(logs)
        second = slope(logs + 0.25 * first)
        third = slope(logs + 0.25 * second)
        logs = logs + (first + 2 * second + 2 * third + slope(logs + 0.5 * third)) / 12
        return logs, logs

    _, path = scan(step, z[4:6], y[:40])
    return -0.5 * ((path - y[:80].reshape(40, 2)) ** 2).sum()


def hidden_markov(xp: Any, scan: Any, y: Any, z: Any) -> Any:
    odds = xp.exp(z[STATES:].reshape(STATES, STATES))
    moves = odds / odds.sum(1)[:, None]

    def step(shares: Any, emitted: Any) -> Any:
        joint = (shares @ moves) * emitted
        return joint / joint.sum(), joint.sum()

    _, totals = scan(step, moves[0], xp.exp(-0.5 * (y[:, None] - z[:STATES]) ** 2))
    return xp.log(totals).sum()


MODELS = {
    "GARCH(1, 1), 200 steps": garch,
    "Lotka-Volterra by Runge-Kutta 4, 40 steps": predator_and_prey,
    "hidden Markov, 4 states, 200 steps": hidden_markov,
}


def python_loop(step: Any, carry: Any, inputs: Any) -> Any:
    outputs = []
    for entry in inputs:
        carry, output = step(carry, entry)
        outputs.append(output)
    return carry, torch.stack(outputs)


def gradient_function(way: str, model: Any) -> Callable[[], Any]:
    if way == "lax.scan":
        import jax

        density = partial(model, jax.numpy, jax.lax.scan, jax.numpy.asarray(Y))
        jitted, given = jax.jit(jax.vmap(jax.value_and_grad(density))), jax.numpy.asarray(POINTS)
        return lambda: jax.block_until_ready(jitted(given))[1]
    density = partial(model, torch, python_loop if way == "Python loop" else ivi.scan, torch.tensor(Y))
    function: Any = partial(value_and_gradient, torch.vmap(density))
    points = torch.tensor(POINTS)
    if way == "ivi.scan, density compiled":
        function = compile_rows(function, points[:3])
    return lambda: function(points)[1]


def measure(way: str, duration: float) -> list[tuple[float, float, np.ndarray]]:
    """For each model: seconds to the first gradient, the median seconds of a later one, and the gradient."""
    torch.set_num_threads(1)
    if way == "lax.scan":
        import jax

        jax.config.update("jax_enable_x64", True)
    found = []
    for model in MODELS.values():
        made: list[Any] = []
        first = seconds(lambda: made.append(gradient_function(way, model)) or made[0]())  # noqa: B023
        times = [seconds(made[0])]
        while sum(times) < duration:
            times.append(seconds(made[0]))
        found.append((first, float(np.median(times)), np.asarray(made[0]())))
    return found


def run(quick: bool) -> str:
    ways = ("Python loop", "ivi.scan, no compiler", "ivi.scan", "ivi.scan, density compiled", "lax.scan")
    found = {}
    for way in ways:
        with tempfile.TemporaryDirectory() as empty:
            settings = {"INCLUSIVE_VI_CACHE": empty} | ({"CXX": "absent"} if "no compiler" in way else {})
            with mock.patch.dict(os.environ, settings):
                found[way] = in_fresh_process(measure, way, 0.1 if quick else 1.0)
    gap = max(
        np.abs(own[2] - peer[2]).max() / np.abs(peer[2]).max()
        for way in ways
        for own, peer in zip(found[way], found["lax.scan"], strict=True)
    )
    rows = [[way, *(f"{1e6 * later:,.0f} ({first:.1f})" for first, later, _ in found[way])] for way in ways]
    return f"""# A loop's gradient

Microseconds for the value and gradient of {DRAWS} draws in float64, as a median, and in brackets the seconds to the
first one, with tracing and compiling. Each row is a fresh process with nothing cached. Torch has one thread, and JAX
its defaults with `jit(vmap(value_and_grad))`. The models' code is the same in both.

A fit starts as in the row `ivi.scan`, where the loop is compiled and the rest of the model runs in torch. It then
compiles the whole density, as in the row below.

{table(["", *MODELS], rows)}

No gradient differs from JAX's by more than {gap:.0e} of its largest entry.
"""
