"""The guides' examples run. `mkdocs build --strict` checks their links."""

import re
from pathlib import Path

import pytest

import inclusive_vi as ivi

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/writing-a-model.md",
        "docs/hierarchies.md",
        "docs/extending.md",
        "docs/recursions.md",
        "docs/formulas.md",
    ],
)
def test_examples_give_trusted_fits(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a stock Trainer writes its logs there
    names, fits = {}, []
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(example, names)
        fits.append(names["posterior"])
    assert fits and all(isinstance(fit, ivi.Posterior) and fit.diagnostics().trusted for fit in fits)
