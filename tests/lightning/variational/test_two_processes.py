"""Stock DDP on two CPU processes, which meet on loopback."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import inclusive_vi as ivi
from tests.lightning.variational.tools import batch_norm_encoder, errors_on_new_rows, pca_rows, trainer
from tests.lightning.variational.two_processes import in_fours
from tests.training.cases import differences


def test_two_processes_reach_the_exact_posterior_and_share_the_rows_chains(tmp_path):
    alone = trainer(max_epochs=2)
    alone.fit(in_fours())
    alone.save_checkpoint(tmp_path / "alone.ckpt")
    done = subprocess.run(
        [sys.executable, "-m", "tests.lightning.variational.two_processes", tmp_path],
        cwd=Path(__file__).parents[3],
        env=os.environ
        | {"MASTER_ADDR": "127.0.0.1"}
        | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"pca.{rank}") for rank in range(2))
    assert differences(first["chains"], second["chains"]) == []
    assert torch.equal(*(each["state"]["approximation.family.head.weight"] for each in (first, second)))

    posterior = ivi.load(tmp_path / "pca.posterior", family=batch_norm_encoder())
    mean_error, sd_error = errors_on_new_rows(posterior)
    assert mean_error.max() < 0.1 and sd_error.max() < 0.1
    # Every row's chain, whichever process moved it last, is a draw from that row's posterior.
    exact = posterior.model.exact(pca_rows(2048, "training"))[0]
    white = (first["chains"]["position"][0] - exact.mean) / exact.stddev
    assert white.mean(0).abs().max() < 0.1 and (white.std(0) - 1).abs().max() < 0.07
    score = posterior.model.exact(pca_rows(256, "validation"))[1].mean()
    assert abs(first["metrics"]["held_out/log_likelihood"] - score) < 0.02

    own = torch.load(tmp_path / "shared.ckpt", weights_only=True)["inclusive_vi_module"]["chains"]
    assert len(own) == 2 and not torch.equal(own[0]["position"], own[1]["position"])

    small, y = torch.load(tmp_path / "small.pt"), torch.tensor([6.0, 0, 1, -1, 0.5])
    for count, figures in small["figures"].items():  # each row once, though the sampler repeats the first
        assert figures["test/rmse"] == pytest.approx(
            (y[:count] - small["mean"]).square().mean().sqrt().item(), abs=0.05
        )
    cosine = [1e-3 * (1 + math.cos(math.pi * (2 + step / 3) / 4)) / 2 for step in range(1, 7)]
    assert small["rates"] == pytest.approx(cosine, abs=1e-9)
