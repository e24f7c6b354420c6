"""Two CPU processes over gloo, on loopback: started once by Lightning, and once by torchrun."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from inclusive_vi.data.minibatches import EpochBatches
from tests.lightning.processes import five_rows, shared_chains
from tests.training.cases import CASES, differences, engine_for, outcome, train

ROOT = Path(__file__).parents[2]
SCRIPT = ["-m", "tests.lightning.processes"]


def run(*arguments):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    run(*SCRIPT, "first", 2, folder)
    for name in ("MSC", "MSC per row"):
        train(CASES[name](), folder / "alone" / name, 7)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    run(*launcher, *SCRIPT, "second", 2, folder)
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", CASES)
def test_twenty_updates_equal_seven_and_thirteen(folder, name):
    whole = outcome(folder / name / "whole")
    assert whole["global_step"] == 20
    assert len(whole["engine"]["chains"]) == 2
    assert differences(outcome(folder / name / "cut"), whole) == []


@pytest.mark.parametrize("name", CASES)
def test_parameters_stay_identical_and_chains_differ(ranks, name):
    first, second = (rank[name] for rank in ranks)
    assert torch.equal(first["parameters"], second["parameters"])
    if first["chains"]:  # but each process has every row's, as of the last checkpoint
        differ = differences(first["chains"]["position"], second["chains"]["position"])
        assert bool(differ) != name.endswith("per row")


def test_five_rows_are_each_counted_once(ranks):
    updates = [rank["five by one"]["updates"] for rank in ranks]
    for epoch in (slice(0, 3), slice(3, 6)):
        counted = [[int(one["batch"]["row"]) for one in own[epoch] if one["weight"]] for own in updates]
        assert [sorted(rows) for rows in counted] == [[0, 2, 4], [1, 3]]
    assert [[one["weight"] for one in own[:3]] for own in updates] == [[1, 1, 2], [1, 1, 0]]


@pytest.mark.parametrize(
    ("rows", "size", "count"), [(5, 1, 2), (5, 2, 2), (23, 4, 3), (8, 8, 8), (9, 2, 4), (7, 3, 1)]
)
def test_any_number_of_processes_shares_an_epoch_exactly(rows, size, count):
    shards = [EpochBatches(rows, size, 0, rank, count) for rank in range(count)]
    updates = range(shards[0].per_epoch, 2 * shards[0].per_epoch)
    batches = [torch.cat([shard.indices(update) for shard in shards]) for update in updates]
    assert sorted(torch.cat(batches).tolist()) == list(range(rows))
    assert [len(batch) for batch in batches] == [shards[0].total(update) for update in updates]


@pytest.mark.parametrize("name", ["five", "shared"])
def test_the_gradient_is_that_of_one_process_with_the_same_draws_and_rows(ranks, name):
    engine = engine_for(five_rows(None) if name == "five" else shared_chains(8))
    engine.start()
    first, second = (rank[name]["updates"][0] for rank in ranks)

    shapes = {
        "state": {key: value.shape for key, value in engine.state.items()},
        "noise": {
            key: value.shape
            for key, value in engine.feed.noise(0, "forward", engine.dataset.train.count).items()
        },
    }
    state, noise = (
        {key: _join(first[part][key], second[part][key], shape) for key, shape in shapes[part].items()}
        for part in shapes
    )
    batch = first["batch"]
    if name == "five":
        batch = {key: torch.cat([value, second["batch"][key]]) for key, value in batch.items()}
    alone = engine.update.gradient("forward", first["carry"], engine.stepper.buffers, state, batch, noise)[0][
        "gradient"
    ]
    assert alone.abs().max() > 0.01
    torch.testing.assert_close(
        first["after"]["first"] / 0.1, alone, rtol=1e-9, atol=1e-12
    )  # Adam's first moment


def _join(first, second, shape):
    (axis,) = [axis for axis, length in enumerate(shape) if first.shape[axis] != length]
    return torch.cat([first, second], axis)


def test_an_update_that_fails_on_one_process_is_skipped_on_both(ranks):
    first, second = (rank["poisoned"] for rank in ranks)
    assert first["skipped"] == second["skipped"] == 1
    assert first["parameters"].isfinite().all()
    assert torch.equal(first["parameters"], second["parameters"])


def test_a_signal_to_one_process_stops_both_with_a_checkpoint(folder, ranks):
    assert [rank["stopped"] for rank in ranks] == ["Stopped by SIGTERM at update 3."] * 2
    assert outcome(folder / "stopped")["global_step"] == 3


def test_one_process_takes_over_the_chains_of_two(folder, ranks, tmp_path):
    def resumed(name):
        return train(CASES[name](), tmp_path / name, 20, folder / name / "whole/checkpoints/last.ckpt").state[
            "position"
        ]

    assert torch.equal(resumed("MSC"), ranks[0]["MSC"]["chains"]["position"])
    by_row = resumed("MSC per row")
    assert torch.equal(by_row, ranks[1]["MSC per row"]["chains"]["position"])


def test_two_processes_take_over_the_chains_of_one(folder):
    first, second = (torch.load(folder / "grown" / f"MSC{rank}.pt")["position"] for rank in range(2))
    assert first.shape == second.shape
    assert not torch.equal(first, second)
    before, after = (
        outcome(folder / part / "MSC per row")["engine"]["row_chains"]["position"]
        for part in ("alone", "grown")
    )
    moved = (before != after).any(-1).sum()
    assert 0 < moved <= 15  # two more updates see 15 of the 23 rows; the others keep their own chains


def test_probit_on_pima_meets_its_reference_with_two_processes(data_folder, tmp_path):
    table = ["--data.path", data_folder / "pima.csv", "--data.target", "diabetes", "--data.test_fraction", 0]
    trainer = [
        "--trainer.devices",
        2,
        "--trainer.strategy",
        "ddp",
        "--trainer.default_root_dir",
        tmp_path / "run",
    ]
    done = run("train.py", "--config", "configs/probit.yaml", *table, *trainer)
    assert done.stdout.count("Trusted") == 1
    assert "Warning" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert len(list((tmp_path / "run").glob("events.*"))) == 1
    summary = pd.read_csv(tmp_path / "run" / "summary.csv", index_col="name")
    # From 200,000 importance draws, with an effective size of 184,000.
    for name, mean, sd in [("intercept", -0.516, 0.055), ("glucose", 0.638, 0.064), ("bmi", 0.414, 0.066)]:
        assert summary.loc[f"beta[{name}]", "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert summary.loc[f"beta[{name}]", "sd"] == pytest.approx(sd, rel=0.1)
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["log_evidence"] == pytest.approx(-389.05, abs=0.1)
