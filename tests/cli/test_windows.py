"""What Windows does differently, staged on any system."""

import io
import sys
from pathlib import Path

import pandas as pd
import pytest

import inclusive_vi as ivi


def test_a_name_that_cp1252_lacks_is_printed_escaped_and_predicted_in_utf8(cli, quick, monkeypatch):
    table = pd.read_csv("my.csv").rename(columns={"dose": "β"})
    table.assign(id="λ" + table["id"].astype(str)).to_csv("my.csv", index=False)

    def printed(line):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
            assert cli(line).status == 0
        assert (stream.encoding, stream.errors) == ("cp1252", "strict")
        return stream.buffer.getvalue()

    assert rb"beta[\u03b2]" in printed(quick)
    assert "beta[β]" in Path("runs/probit/summary.csv").read_text("utf-8")
    assert "λ100".encode() in printed("predict --ckpt_path runs/probit --data.path my.csv")


@pytest.mark.parametrize(
    ("refusals", "files"), [(1, ["last.ckpt"]), (6, ["last.ckpt"]), (99, ["last-newer.ckpt", "last.ckpt"])]
)
def test_a_checkpoint_that_is_held_open_does_not_end_the_run(cli, quick, monkeypatch, refusals, files):
    replace, left = Path.replace, iter(range(refusals))

    def held_open(source, target):
        if target.name == "last.ckpt" and target.exists() and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held_open)
    monkeypatch.setattr("inclusive_vi.storage.files._PAUSES", (0, 0, 0))
    result = cli(quick)
    assert result.status == 0
    assert ("another program has it open" in result.err) == (refusals > 1)
    assert sorted(path.name for path in Path("runs/probit/checkpoints").iterdir()) == files
    stored = ivi.load("runs/probit")
    assert stored.fitted.results
    assert stored.metrics()["updates"] == 4
