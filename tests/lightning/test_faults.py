import errno
import signal
import sys
from pathlib import Path

import pytest

import inclusive_vi as ivi
from benchmarks.accuracy import kills
from inclusive_vi.cli import main
from inclusive_vi.lightning.callbacks import Stopped
from tests.lightning.processes import Signaller
from tests.training.cases import CASES, differences, outcome, train

CASE = CASES["MSC per row"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    train(CASE(), folder := tmp_path_factory.mktemp("unbroken"), 9)
    return outcome(folder)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_a_checkpoint_that_resumes_exactly(number, unbroken, tmp_path):
    handler = signal.getsignal(number)
    with pytest.raises(Stopped) as stop:
        train(CASE(), tmp_path, 9, callbacks=[Signaller(number)], log_every_n_steps=1)
    assert stop.value.status == 128 + number
    assert signal.getsignal(number) == handler
    assert outcome(tmp_path)["global_step"] == 3
    train(CASE(), tmp_path, 9, tmp_path / "checkpoints/last.ckpt")
    assert differences(outcome(tmp_path), unbroken) == []


def test_ctrl_c_before_training_interrupts_python_as_usual(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "inclusive_vi.training.engine.Engine.start", lambda self: signal.raise_signal(signal.SIGINT)
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ivi.fit("SkewNormal", folder=tmp_path / "run")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_keeps_the_previous_checkpoint(unbroken, tmp_path, monkeypatch):
    write, room = Path.write_bytes, [True, True, False]

    def write_until_full(path, content):
        if room.pop(0):
            return write(path, content)
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_until_full)
        with pytest.raises(ivi.InclusiveVIError, match="No space left on device"):
            train(CASE(), tmp_path, 9, checkpoint_every_n_steps=3)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["last.ckpt"]
    assert outcome(tmp_path)["global_step"] == 3
    train(CASE(), tmp_path, 9, tmp_path / "checkpoints/last.ckpt")
    assert differences(outcome(tmp_path), unbroken) == []


@pytest.fixture
def folder(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    kills.prepare(tmp_path)
    return tmp_path


def test_a_killed_run_resumes_to_the_same_result(folder):
    kill = kills.kill_once(folder, "killed", 1, 10**6, 0.2, worker=False)
    for name in ("killed", "unbroken"):
        assert main([*kills.arguments(folder, name, 1, 10**6), f"--trainer.max_steps={kill.update + 9}"]) == 0
    assert kills.same_result(folder / "killed", folder / "unbroken")
    assert [path.name for path in (folder / "killed" / "checkpoints").iterdir()] == ["last.ckpt"]


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")
def test_a_killed_worker_ends_the_run_and_one_process_can_finish_it(folder):
    kill = kills.kill_once(folder, "killed", 2, 10**6, 0.2, worker=True)
    assert "Traceback" not in kill.survivors_said
    resume = kills.arguments(folder, "killed", 2, 10**6)
    assert main([*resume, "--trainer.devices=1", f"--trainer.max_steps={kill.update + 3}"]) == 0
    assert ivi.load("killed").fitted.record.updates == kill.update + 3
