import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import inclusive_vi as ivi
from inclusive_vi.devices import choose_device
from tests.training.cases import CASES, data, engine_for, outcome, train
from tests.training.on_a_device import PlainNumbers


class OnlyOn(TorchDispatchMode):
    """Fails where an update touches a tensor on the host, other than a constant scalar."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{function} on the host"
        return result


class Copies(TorchDispatchMode):
    """Lists the copies to the device, and fails on one that blocks or on an operation that mixes devices."""

    def __init__(self):
        super().__init__()
        self.shapes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        on_host = [tensor for tensor in tensors if tensor.is_cpu]
        if 0 < len(on_host) < len(tensors):
            if function is torch.ops.aten._to_copy.default:
                assert kwargs.get("non_blocking"), "a blocking copy"
                self.shapes.append(result.shape)
            else:
                assert not any(tensor.ndim for tensor in on_host), f"{function} mixes devices"
        return result


def on_meta(case, strict=True):
    """Meta tensors have no values, so anything that would wait for a GPU raises an error on them."""
    engine = engine_for(case)
    engine.start()
    engine.dataset.train.device = torch.device("meta")
    moved = type(engine)(engine.approximation.to("meta"), engine.dataset, engine.options)
    moved.carry, moved.chains.state = (
        {name: value.to("meta") for name, value in group.items()} for group in (engine.carry, engine.state)
    )

    class Strict(type(moved.stepper)):
        def __call__(self, *arguments):
            with OnlyOn():
                return super().__call__(*arguments)

    if strict:
        moved.stepper.__class__ = Strict
    return moved


@pytest.mark.parametrize("name", CASES)
def test_an_update_stays_on_its_device_and_never_waits_for_it(name):
    engine = on_meta((*CASES[name]()[:4], {}))
    kinds = {engine.approximation.objective.method_for(update): update for update in range(6)}
    for update in kinds.values():
        engine.record.updates = update
        with Copies():
            statistics = engine.step()
        assert all(
            value.is_meta for group in (statistics, engine.carry, engine.state) for value in group.values()
        )


@pytest.mark.parametrize("name", ["ELBO", "MSC per row"])
@pytest.mark.parametrize("large", [False, True])
def test_only_a_large_table_is_sent_a_minibatch_at_a_time(name, large, monkeypatch):
    if large:
        monkeypatch.setattr("inclusive_vi.training.feed._MOST_BYTES_ON_DEVICE", 100)
    engine = on_meta(CASES[name]())
    engine.step()
    with Copies() as copies:
        engine.step()
    assert (4, 3) in copies.shapes if large else not copies.shapes


def test_priors_of_plain_numbers_and_tensor_bounds_follow_the_device():
    engine = on_meta((PlainNumbers(), data(), None, ivi.objectives.ELBO(batch_size=4), {}), strict=False)
    with Copies():
        assert engine.step()["elbo"].is_meta


def test_off_the_host_an_update_is_traced_and_compiled_with_no_cpp_wrapper(monkeypatch):
    asked = []
    monkeypatch.setattr(
        "torch._inductor.compile", lambda graph, inputs, options: asked.append(options) or graph
    )
    case = PlainNumbers(), data(), None, ivi.objectives.ELBO(draws=2), {"compile": True}
    assert on_meta(case, strict=False).step()["elbo"].is_meta
    assert [options["cpp_wrapper"] for options in asked] == [False]


def test_the_device_is_found_in_a_model_its_data_or_a_closure(monkeypatch):
    monkeypatch.setattr("inclusive_vi.devices._usable", torch.device)
    there, model = torch.ones(3, device="meta"), PlainNumbers()
    assert choose_device(None, model, data()).type == "cpu"
    assert choose_device(None, model, {"x": there}).type == "meta"
    assert choose_device(None, ivi.api.as_model(lambda z: z["a"] * there, {"a": ivi.Latent()})).type == "meta"
    model.network = torch.nn.Linear(1, 1, device="meta")
    assert choose_device(None, model, data()).type == "meta"
    assert choose_device("cpu", model).type == "cpu"


def test_whole_fits_run_on_a_simulated_device(tmp_path):
    simulator = Path(os.environ.get("INCLUSIVE_VI_SIMULATED_DEVICE", "")).resolve()
    if not simulator.is_file():
        pytest.skip("needs a simulated device: set INCLUSIVE_VI_SIMULATED_DEVICE (see CONTRIBUTING.md)")
    command = [sys.executable, "-m", "tests.training.on_a_device", simulator, tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)


@pytest.mark.parametrize(
    "fault", [lambda loss: loss * float(loss.detach()), lambda loss: loss * torch.ones(2).sum()]
)
def test_the_check_catches_a_wait_and_a_fixed_device(fault, monkeypatch):
    engine = on_meta(CASES["ELBO"]())
    objective = type(engine.approximation.objective)
    forward = objective.forward
    monkeypatch.setattr(
        objective, "forward", lambda *given: (step := forward(*given))._replace(loss=fault(step.loss))
    )
    with pytest.raises((RuntimeError, AssertionError), match=r"meta|on the host"):
        engine.step()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", CASES)
def test_a_gpu_takes_over_from_the_cpu_and_agrees_with_it(name, tmp_path):
    train(CASES[name](), tmp_path / "start", 2)
    for accelerator in ("cpu", "gpu"):
        train(
            CASES[name](),
            tmp_path / accelerator,
            4,
            tmp_path / "start/checkpoints/last.ckpt",
            accelerator=accelerator,
        )
    cpu, gpu = (outcome(tmp_path / part)["engine"]["carry"]["parameters"] for part in ("cpu", "gpu"))
    torch.testing.assert_close(gpu, cpu, rtol=1e-3, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", CASES)
def test_a_whole_fit_runs_on_a_gpu(name, tmp_path):
    engine = train((*CASES[name]()[:4], {"warm_start": True}), tmp_path, 4, accelerator="gpu")
    assert engine.carry["parameters"].is_cuda
    assert engine.finish().summary()["mean"].notna().all()
