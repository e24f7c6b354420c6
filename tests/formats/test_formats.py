"""Files of every released format still open, answer as they did, and resume."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import inclusive_vi as ivi
from inclusive_vi.cli import main
from inclusive_vi.storage.files import FORMAT_VERSION
from tests.formats.make import FITS, answers

FOLDER = Path(__file__).parent
CHECKPOINTS = sorted(FOLDER.glob("version_*/*.ckpt"))
each_checkpoint = pytest.mark.parametrize(
    "path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}"
)


def test_the_current_format_has_its_files():
    assert {path.stem for path in CHECKPOINTS if path.parent.name == f"version_{FORMAT_VERSION}"} == set(FITS)


def test_released_files_are_as_they_were():
    released = json.loads((FOLDER / "released.json").read_text())
    assert {
        name: hashlib.sha256((FOLDER / name).read_bytes()).hexdigest()[:16] for name in released
    } == released


@each_checkpoint
def test_it_opens_and_answers_as_it_did(path):
    posterior = ivi.load(path)
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found = answers(posterior, path.parent / "rows.csv")
    assert posterior.fitted.target.structure.name == path.stem.partition("-")[0]
    assert (found["log_evidence"], found["trusted"]) == (expected["log_evidence"], expected["trusted"])
    for name, figures in expected["summary"].items():
        assert found["summary"][name] == pytest.approx(figures, rel=0.01, abs=0.01, nan_ok=True)
    name, values = next(iter(expected["predictions"].items()))
    assert found["predictions"][name] == pytest.approx(values, rel=0.05, abs=0.05)  # by Monte Carlo
    assert ivi.load(path, data=path.parent / "rows.csv").fitted.has_data


@each_checkpoint
def test_it_resumes(path, tmp_path, monkeypatch):
    def stop(run):
        raise SystemExit(run.trainer.global_step)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inclusive_vi.lightning.run.Run._conclude", stop)
    shutil.copy(path.parent / "rows.csv", tmp_path)
    assert (
        main(
            [
                "--config",
                str(path.with_suffix(".yaml")),
                "--ckpt_path",
                str(path),
                "--trainer.max_steps",
                "14",
            ]
        )
        == 14
    )


def test_loading_imports_no_lightning():
    check = "import sys, inclusive_vi as ivi; ivi.load(sys.argv[1]); assert 'lightning' not in sys.modules"
    subprocess.run(
        [sys.executable, "-c", check, FOLDER / "version_1" / "shared.ckpt"], cwd=FOLDER.parents[1], check=True
    )
