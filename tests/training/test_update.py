import logging
import math

import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.kernels import HMC, ParallelIMH
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.models import HierarchicalLogisticRegression, SkewNormal
from inclusive_vi.objectives import MSC, SNISWithHMC
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.engine import Engine
from inclusive_vi.training.options import FitOptions
from inclusive_vi.training.update import adam_step, adam_step_in_place
from tests.training.cases import CASES, differences, engine_for

DATA = {"x": Noise(0).normal((40, 3)), "y": Noise(1).uniform((40,)).round()}


def started(model=None, data=DATA, objective=None, **options):
    dataset, options = as_dataset(data), FitOptions(**options)
    objective = objective or MSC(ParallelIMH(chains=10))
    engine = Engine(
        assemble(model or HierarchicalLogisticRegression(), dataset, None, objective, options),
        dataset,
        options,
    )
    engine.approximation.target.compiles = True  # so that every warm start rounds alike
    engine.start()
    return engine


def assert_same_run(first, second):
    statistics = first.advance(30), second.advance(30)
    assert statistics[0] == pytest.approx(statistics[1])
    assert torch.allclose(first.carry["parameters"], second.carry["parameters"], atol=1e-8)
    assert torch.allclose(first.state["position"], second.state["position"], atol=1e-8)


@pytest.fixture(scope="module")
def compiled():
    """The one engine that is really compiled."""
    return started(compile=True)


@pytest.fixture
def graphs(monkeypatch):
    """The graphs given to Inductor, which are then run eagerly."""
    seen = []
    monkeypatch.setattr("torch._inductor.compile", lambda graph, *_: seen.append(graph) or graph)
    return seen


def test_compiled_and_eager_updates_agree_from_the_same_noise(compiled):
    assert_same_run(compiled, started(compile=False))
    assert compiled.compiler.compiled


def test_a_burst_of_compiled_updates_is_the_same_updates_one_by_one(compiled):
    bursts, steps = (started(compile=True, patience=1000) for _ in range(2))
    bursts.stepper = steps.stepper = compiled.stepper  # it is pure, and their whitening is the same
    pieces = (1, 130, 7, 162)  # they end inside blocks of noise, and cross their ends
    means = [bursts.advance(count)["acceptance"] for count in pieces]
    assert bursts.stepper.repeatable("forward", len(DATA["y"]))
    for count, mean in zip(pieces, means, strict=True):
        assert sum(float(steps.step()["acceptance"]) for _ in range(count)) / count == pytest.approx(mean)
    assert not differences((bursts.carry, bursts.state), (steps.carry, steps.state))


def test_a_burst_ends_where_the_objective_changes_its_method(graphs):
    objective = SNISWithHMC(HMC(chains=2, steps=1), every=4, draws=8)
    compiled = started(objective=objective, compile=True, warm_start=False)
    assert_same_run(compiled, started(objective=objective, compile=False, warm_start=False))
    assert compiled.compiler.compiled


@pytest.mark.parametrize(("updates", "count"), [(1000, 0), (200_000, 1)])
def test_by_default_only_a_long_run_is_compiled(graphs, updates, count):
    started(SkewNormal(), None, max_steps=updates, stop=False).advance(2)
    assert len(graphs) == count


@pytest.mark.parametrize(("updates", "count"), [(100, 1), (10**7, 2)])
def test_an_epochs_short_batch_is_compiled_only_if_that_pays(graphs, updates, count):
    engine = engine_for(CASES["MSC per row"](), compile=True, max_steps=updates)
    engine.start()
    engine.advance(engine.feed.updates_per_epoch(1))
    assert len(graphs) == count


def test_built_in_adam_is_torchs():
    own = started(optimizer=lambda parameters: torch.optim.Adam(parameters, lr=0.01), warm_start=False)
    assert_same_run(own, started(learning_rate=0.01, warm_start=False))


def test_a_failing_compiler_means_eager_and_one_line(monkeypatch, caplog):
    def no_compiler(*arguments):
        raise RuntimeError("No working C++ compiler found\nmore detail")

    monkeypatch.setattr("torch._inductor.compile", no_compiler)
    monkeypatch.setattr(logging.getLogger("inclusive_vi"), "propagate", True)
    assert_same_run(started(compile=True, warm_start=False), started(compile=False, warm_start=False))
    assert [message for message in caplog.messages if "compil" in message and "without" in message] == [
        "Running without compilation: RuntimeError: No working C++ compiler found"
    ]


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_a_non_finite_update_changes_nothing(bad):
    engine = started(warm_start=False)
    engine.advance(3)
    gradient = torch.ones_like(engine.carry["parameters"])
    gradient[0] = bad
    proposed = {name: value + 1 for name, value in engine.state.items()}
    carry, state, outcome = adam_step(engine.carry, {"gradient": gradient}, engine.state, proposed)
    assert outcome["skipped"] == 1
    assert all(
        torch.equal(carry[name], engine.carry[name]) for name in ("parameters", "first", "second", "steps")
    )
    assert all(torch.equal(state[name], engine.state[name]) for name in state)


def test_many_skipped_updates_stop_the_run_with_advice():
    with pytest.raises(ivi.InclusiveVIError, match="not finite"):
        ivi.fit(
            lambda z: z["x"].log() - z["x"], latents={"x": ivi.Latent()}, objective="ELBO", warm_start=False
        )


def test_running_out_of_updates_gives_a_result_and_a_warning():
    with pytest.warns(ivi.InclusiveVIWarning, match="all 10 updates"):
        posterior = ivi.fit(SkewNormal(), max_steps=10)
    assert posterior.fitted.record.updates == 10 and not posterior.fitted.record.converged
    assert posterior.summary().loc["z", "sd"] == pytest.approx(1.2456, rel=0.1)


@pytest.mark.parametrize("switch", ["decay", "average", "stop"])
def test_each_stage_can_be_switched_off(switch):
    engine = started(SkewNormal(), None, MSC(), max_steps=800, **{switch: False})
    while not engine.finished:
        engine.advance(100)
    engine.snapshot()
    published = torch.cat([value.flatten() for value in engine.update.learned.values()])
    assert (engine.schedule.rate < 0.03) == (switch != "decay")
    assert torch.equal(published, engine.carry["parameters"]) == (switch == "average")
    assert (engine.updates == 800) == (switch == "stop")  # log Z is zero here


def test_a_failed_factorisation_in_the_warm_start_does_not_slow_the_rest():
    def log_density(z):
        torch.linalg.cholesky((3 - z["x"]).reshape(1, 1))  # it fails far from the posterior
        return -50 * z["x"] ** 2

    engine = started(LogDensity(log_density, {"x": ivi.Latent()}), None)
    target = engine.approximation.target
    assert not target.batcher.tolerant
    target.log_density(torch.tensor([[4.0]], dtype=torch.float64), {})
    assert target.batcher.tolerant


def test_adam_in_place_is_torchs_and_skips_what_is_not_finite():
    noise = Noise("gradients")
    parameter = torch.nn.Parameter(noise.normal((5,)))
    optimizer, iterates = torch.optim.Adam([parameter], 0.1), []
    carry = {name: torch.zeros(5).double() for name in ("first", "second", "mean")}
    carry |= {
        name: torch.tensor(0.1 * (name == "rate"), dtype=torch.float64) for name in ("rate", "steps", "count")
    }
    carry["parameters"] = parameter.detach().clone()
    for scale in (1.0, 1e-7, torch.nan, 30.0):
        parameter.grad = scale * noise.normal((5,))
        carry, state, outcome = adam_step_in_place(carry, {"gradient": parameter.grad.clone()}, "old", "new")
        if scale > 0:
            optimizer.step()
        iterates.append(parameter.detach().clone())
        assert (state, outcome["skipped"]) == (("new", 0) if scale > 0 else ("old", 1))
        torch.testing.assert_close(carry["parameters"], iterates[-1])
    torch.testing.assert_close(carry["mean"], torch.stack(iterates).mean(0))
