"""The guides' examples run, and links between pages lead somewhere."""

import re
from pathlib import Path

import pytest

import inclusive_vi as ivi
from benchmarks import page as benchmark_page

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/writing-a-model.md", "docs/extending.md"])
def test_examples_give_trusted_fits(page):
    names, fits = {}, []
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(example, names)
        fits.append(names["posterior"])
    assert fits and all(isinstance(fit, ivi.Posterior) and fit.diagnostics().trusted for fit in fits)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {benchmark_page.anchor(heading) for heading in headings}


def test_links():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            linked = page.parent / path if path else page
            if not linked.exists() or (anchor and anchor not in anchors(linked)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_benchmark_page_is_what_the_benchmarks_recorded():
    assert {path.stem for path in benchmark_page.RESULTS.glob("*.md")} <= set(benchmark_page.available())
    assert benchmark_page.PAGE.read_text() == benchmark_page.page()
