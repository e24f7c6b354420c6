import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.training.cases import CASES, engine_for, outcome, train


class OnlyOn(TorchDispatchMode):
    """Fails where an update touches a tensor on the host, other than a constant scalar."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), f"{function} on the host"
        return result


def on_meta(case):
    """Meta tensors have no values, so anything that would wait for a GPU raises an error on them."""
    engine = engine_for(case)
    engine.start()
    engine.dataset.train.device = torch.device("meta")
    moved = type(engine)(engine.approximation.to("meta"), engine.dataset, engine.options)
    moved.carry, moved.state = (
        {name: value.to("meta") for name, value in group.items()} for group in (engine.carry, engine.state)
    )

    class Strict(type(moved.stepper)):
        def __call__(self, *arguments):
            with OnlyOn():
                return super().__call__(*arguments)

    moved.stepper.__class__ = Strict
    return moved


@pytest.mark.parametrize("name", CASES)
def test_an_update_stays_on_its_device_and_never_waits_for_it(name):
    engine = on_meta((*CASES[name]()[:4], {}))
    kinds = {engine.approximation.objective.method_for(update): update for update in range(6)}
    for update in kinds.values():
        engine.record.updates = update
        statistics = engine.step()
        assert all(
            value.is_meta for group in (statistics, engine.carry, engine.state) for value in group.values()
        )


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
