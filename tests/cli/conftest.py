import shlex
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from inclusive_vi.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


def write_table(path, rows=60):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": range(100, 100 + rows), "dose": random.normal(5, 2, rows), "age": random.normal(50, 9, rows)}
    )
    frame["weight"] = 1000 + 300 * frame["dose"] + random.normal(0, 100, rows)
    frame["cured"] = np.where(frame["dose"] + random.normal(0, 1.5, rows) > 5, "yes", "no")
    frame.to_csv(path, index=False)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder that holds my.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_table("my.csv")

    def run(line):
        status = main(shlex.split(line))
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def quick(no_report):
    """The flags of a fit of my.csv that takes a fraction of a second."""
    return (
        "--config probit --data.path my.csv --data.target cured --data.drop weight --trainer.max_steps 4 "
        "--model.warm_start false --model.stop false --model.correction none"
    )
