"""SLURM and torchrun, as their variables show them. Processes meet on loopback."""

import multiprocessing
import os
import signal
import socket
import sys

import pytest
import torch
from lightning.pytorch import Callback

import inclusive_vi as ivi
from inclusive_vi.lightning.cluster import SrunEnvironment, process_layout
from inclusive_vi.training.launch import current_launch
from tests.training.cases import data, differences, outcome

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

TWO_TASKS = {"SLURM_NTASKS": 2, "SLURM_PROCID": 1}
TWO_NODES = {"SLURM_NTASKS": 8, "SLURM_PROCID": 5, "SLURM_NNODES": 2}
TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "RANK": 0, "WORLD_SIZE": 6, "LOCAL_WORLD_SIZE": 3}
BATCH_SCRIPT = {"SLURM_NTASKS": 8, "SLURM_PROCID": 0, "SLURM_JOB_ID": 7, "ENVIRONMENT": "BATCH"}


@pytest.fixture(autouse=True)
def environment(monkeypatch, no_report):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "MASTER_")):
            monkeypatch.delenv(name)
    return lambda variables: [monkeypatch.setenv(name, str(value)) for name, value in variables.items()]


def fit(folder, seed=0, **trainer):
    quick = {"max_steps": 8, "warm_start": False, "stop": False, "correction": "none", "compile": False}
    trainer = {"logger": False, "log_every_n_steps": 1} | trainer
    return ivi.fit("LogisticRegression", data(), seed=seed, folder=folder, trainer=trainer, **quick)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Watcher(Callback):
    """Notes where training began, and may raise a signal in update 3."""

    def __init__(self, number=None):
        self.number, self.first = number, None

    def on_train_batch_start(self, trainer, *arguments):
        self.first = trainer.global_step if self.first is None else self.first
        if self.number and trainer.global_step == 2:
            signal.raise_signal(self.number)


@pytest.mark.parametrize(
    ("variables", "devices", "expected"),
    [
        (TWO_TASKS, None, (2, 1)),
        (TWO_TASKS, [2, 3], ([2, 3], 1)),
        (TWO_NODES, "auto", (4, 2)),
        (TWO_NODES | {"SLURM_STEP_NUM_TASKS": 3, "SLURM_STEP_NUM_NODES": 1, "SLURM_PROCID": 1}, None, (3, 1)),
        (TWO_TASKS | TORCHRUN, None, (3, 2)),
        (BATCH_SCRIPT, None, (1, 1)),
        (BATCH_SCRIPT | {"SLURM_STEP_ID": 0}, None, (8, 1)),
        (TWO_TASKS | {"SLURM_JOB_NAME": "bash"}, None, (1, 1)),
        ({"SLURM_NTASKS": 1, "SLURM_PROCID": 0}, 4, (4, 1)),
    ],
)
def test_the_layout_is_the_launchers(environment, variables, devices, expected):
    environment(variables)
    assert process_layout(devices, None) == expected


def test_tasks_of_two_nodes_know_their_places(environment):
    environment(TWO_NODES | {"SLURM_NODELIST": "node[07-08]", "SLURM_JOB_ID": 123456})
    cluster = SrunEnvironment(current_launch())
    assert (cluster.node_rank(), cluster.local_rank(), cluster.global_rank()) == (1, 1, 5)
    assert (cluster.main_address, cluster.main_port) == ("node07", 18456)


@pytest.mark.parametrize(
    ("variables", "settings", "message"),
    [
        (TWO_TASKS, {"devices": 1}, "srun started 2 processes.*devices asks for 1. Set it to 2"),
        (TWO_TASKS, {"num_nodes": 2}, "num_nodes asks for 2. Set it to 1"),
        (TORCHRUN, {"devices": [0, 1]}, "torchrun started 6 processes.*Set it to 3"),
        (TWO_NODES | {"SLURM_STEP_TASKS_PER_NODE": "5,3"}, {}, "--ntasks-per-node"),
        (BATCH_SCRIPT, {"num_nodes": 2}, "Start it with srun"),
    ],
)
def test_a_mismatch_is_refused_and_writes_nothing(environment, tmp_path, variables, settings, message):
    environment(variables)
    with pytest.raises(ivi.InclusiveVIError, match=message):
        fit(tmp_path / "run", **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "variables", [TWO_TASKS | {"SLURM_JOB_NAME": "bash"}, {"NODE_RANK": 1}, BATCH_SCRIPT]
)
def test_a_process_that_fits_alone_never_overwrites_a_run(environment, tmp_path, variables):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/summary.csv").write_text("earlier")
    environment(variables)
    fit(tmp_path / "run")
    assert list(contents(tmp_path / "run").values()) == [b"earlier"]
    assert (tmp_path / "run-2/summary.csv").exists()


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
def test_a_requeued_job_resumes_its_own_run(environment, tmp_path, monkeypatch):
    commands, runs = [], tmp_path / "run"
    monkeypatch.setattr(
        "inclusive_vi.lightning.cluster.subprocess.run", lambda words, check: commands.append(words)
    )
    environment({"SLURM_JOB_ID": 40})
    fit(runs)
    unbroken = contents(runs)
    environment({"SLURM_JOB_ID": 41})
    with pytest.raises(SystemExit):
        fit(runs, callbacks=Watcher(signal.SIGUSR1))
    assert commands == [["scontrol", "requeue", "41"]]

    environment({"SLURM_RESTART_COUNT": 1})
    other_fit, resumed, repeated = Watcher(), Watcher(), Watcher()
    fit(runs, seed=1, callbacks=other_fit)
    fit(runs, callbacks=resumed)
    fit(runs, callbacks=repeated)
    assert (other_fit.first, resumed.first, repeated.first) == (0, 3, 0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run-2", "run-3", "run-4"]
    assert differences(outcome(tmp_path / "run-2"), outcome(runs)) == []
    assert contents(runs) == unbroken


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_two_tasks_share_one_fit_and_keep_an_earlier_run(tmp_path):
    fit(tmp_path / "run", seed=5)
    earlier = contents(tmp_path / "run")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    fork = multiprocessing.get_context("fork")  # which spares each task the imports
    tasks = [fork.Process(target=one_task, args=(tmp_path, rank, port)) for rank in range(2)]
    try:
        for task in tasks:
            task.start()
        for task in tasks:
            task.join(300)
        assert [task.exitcode for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()
    assert contents(tmp_path / "run") == earlier
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_dir()) == ["run", "run-2", "run-3"]
    assert [len(outcome(tmp_path / name)["engine"]["chains"]) for name in ("run-2", "run-3")] == [2, 2]
    stored = torch.tensor(ivi.load(tmp_path / "run-2").summary().to_numpy())
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"summary{rank}.pt"), stored, equal_nan=True)


def one_task(folder, rank, port):
    os.environ |= {"SLURM_NTASKS": "2", "SLURM_PROCID": str(rank), "MASTER_PORT": str(port)}
    summary = fit(folder / "run", logger=True).summary()
    assert (folder / "run-2/summary.csv").exists()
    torch.save(torch.tensor(summary.to_numpy()), folder / f"summary{rank}.pt")
    with pytest.raises(ivi.InclusiveVIError, match=r"share one fit.*seed was 0, and is now 1"):
        fit(folder / "sweep", seed=rank)
    ranks = {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    os.environ |= ranks | {"TORCHELASTIC_RUN_ID": "none", "MASTER_ADDR": "127.0.0.1"}
    assert fit(folder / "run").summary().equals(summary)
