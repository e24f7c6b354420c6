"""The benchmarks' runner finds scripts by itself, and only a full run replaces a recorded result."""

import pytest

from benchmarks.tools import catalogue


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def test_a_script_that_defines_run_is_found_under_one_name(tmp_path):
    script = write(tmp_path / "speed" / "new.py", "import absent_peer\ndef run(quick): ...")
    write(tmp_path / "speed" / "helper.py", "def other(): ...")
    assert catalogue.available(tmp_path) == {"new": script}
    write(tmp_path / "paper" / "new.py", "def run(quick): ...")
    with pytest.raises(ValueError, match="same name"):
        catalogue.available(tmp_path)


@pytest.mark.parametrize("quick", [True, False])
def test_only_a_full_run_replaces_the_page_and_its_figures(tmp_path, monkeypatch, quick):
    monkeypatch.setattr(catalogue, "DRAFTS", tmp_path / "drafts")
    recorded = [write(tmp_path / "speed" / name, "old") for name in ("new.md", "curve.png")]
    write(tmp_path / "drafts" / "curve.png", "new")
    page = "![A curve](curve.png)"
    catalogue.write_result(tmp_path / "speed" / "new.py", page, quick)
    assert [path.read_text() for path in recorded] == (["old", "old"] if quick else [page, "new"])


def test_every_recorded_result_has_its_script():
    pages = {path for path in catalogue.FOLDER.glob("*/*.md") if path.name != "README.md"}
    assert pages and pages <= {script.with_suffix(".md") for script in catalogue.available().values()}
