import os
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat")
nbclient = pytest.importorskip("nbclient")

ROOT = Path(__file__).parent.parent
PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))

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
assert strange["reliability"].median() < answers["reliability"].min()
""",
    "5-lightning": """
assert held_out > independent + 3
assert ((decoded > 0.5) == new).float().mean() > ((share > 0.5) == new).float().mean() + 0.05
""",
}


@pytest.fixture(scope="module")
def outputs_of(tmp_path_factory):
    """Each notebook's outputs. To share the imports they run in one kernel, which forgets every name between."""
    new_cell = nbformat.v4.new_code_cell
    cells = {
        path: [new_cell("%reset -f"), *nbformat.read(path, as_version=4).cells, new_cell(CLAIMS[path.stem])]
        for path in PATHS
    }
    whole = nbformat.read(PATHS[0], as_version=4)
    whole.cells = [cell for own in cells.values() for cell in own]
    resources = {"metadata": {"path": tmp_path_factory.mktemp("notebooks")}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        patch.delenv("MPLBACKEND", raising=False)
        nbclient.NotebookClient(whole, timeout=600, allow_errors=True, resources=resources).execute()
    return {
        path: [output for cell in own for output in cell.get("outputs", [])] for path, own in cells.items()
    }


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_the_notebook_runs_quietly_and_shows_a_figure(path, outputs_of):
    committed, outputs = nbformat.read(path, as_version=4), outputs_of[path]
    assert not any(cell.get("outputs") for cell in committed.cells), "commit notebooks without outputs"
    tracebacks = [line for output in outputs for line in output.get("traceback", [])]
    assert "error" not in {output["output_type"] for output in outputs}, "\n".join(tracebacks)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output["text"] for output in outputs if "Warning" in output.get("text", "")]
