import os
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

ROOT = Path(__file__).parent.parent

#: For each notebook, what its text claims, checked after its last cell.
CLAIMS = {
    "1-quick-start": """
import sys
assert not {"arviz", "pyro"} & sys.modules.keys()  # the extras are optional
assert posterior.diagnostics().trusted and robust.diagnostics().trusted
assert abs(robust.summary()["mean"][:2] - [1, 2]).max() < 0.25
""",
    "2-why-inclusive": """
assert abs(widths["sd of q"][:2] - [0.44, 1]).max() < 0.1 and widths["sd of q"].is_monotonic_increasing
assert abs(widths["corrected sd"] - 1).max() < 0.1
assert not fits["ELBO"].evidence().upper_supported
assert fits["CHIVI"].evidence().lower < 0 < fits["CHIVI"].evidence().upper
assert evidence.upper - evidence.lower < 0.05
""",
    "3-time-series": """
assert posterior.diagnostics().trusted, str(posterior.diagnostics())
assert covered > 0.75, covered
""",
    "4-amortised": """
assert strange["log_evidence"].max() < answers["log_evidence"].min()
assert answers["flagged"].mean() < strange["flagged"].mean()
""",
}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_quietly_and_shows_a_figure(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit notebooks without outputs"
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))

    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output["text"] for output in outputs if "Warning" in output.get("text", "")]
