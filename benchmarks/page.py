"""docs/benchmarks.md, put together from each benchmark's recorded section."""

import ast
import re
from pathlib import Path

from benchmarks.tables import table

FOLDER = Path(__file__).parent
RESULTS = FOLDER / "results"
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
INTRODUCTION = """# Benchmarks

`python -m benchmarks` measures everything on this page and rewrites it, which takes a few hours on two cores.
Name benchmarks to run only those, and add `--quick` for fewer repeats. Peers need `pip install ".[benchmarks]"`,
and the data is listed in [datasets.md](datasets.md). Compare times only within one table: its rows ran in one
invocation. Each section ends with its command, and with the hardware if it reports a time.
"""
#: The page's order, by how a benchmark's name begins.
GROUPS = {
    "Speed and memory": (
        "default_fit",
        "update_speed",
        "sl_dais_speed",
        "large_tables",
        "shipped",
        "long_run",
    ),
    "Naesseth et al. (2020)": ("naesseth2020", "exchange_volatility"),
    "Kim et al. (2021)": ("kim2021", "sp500_volatility"),
    "Dieng et al. (2017)": ("dieng2017",),
    "Jankowiak and Phan (2022)": ("jankowiak2022",),
    "Liu et al. (2024)": ("liu2024", "control_variates"),
    "Other measurements": ("",),
}


def available() -> list[str]:
    """The modules that define `run`, found without importing their peers."""
    return [
        path.stem
        for path in sorted(FOLDER.glob("[a-z]*.py"))
        if any(
            isinstance(node, ast.FunctionDef) and node.name == "run"
            for node in ast.parse(path.read_text()).body
        )
    ]


def anchor(heading: str) -> str:
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def page() -> str:
    waiting = [name for name in available() if (RESULTS / f"{name}.md").exists()]
    unrun = [f"`{name}`" for name in available() if name not in waiting]
    contents, sections = [], []
    for group, beginnings in GROUPS.items():
        names = [name for beginning in beginnings for name in waiting if name.startswith(beginning)]
        waiting = [name for name in waiting if name not in names]
        texts = [(RESULTS / f"{name}.md").read_text() for name in names]
        headings = [heading for text in texts for heading in re.findall(r"(?m)^## (.*)$", text)]
        links = [
            f"[{re.sub(r' [(].*20[0-9][0-9].*[)]$', '', title)}](#{anchor(title)})" for title in headings
        ]
        contents.append((group, "; ".join(links)))
        sections += texts
    if unrun:
        sections.append(f"## Not measured\n\nThese benchmarks have no recorded result: {', '.join(unrun)}.\n")
    return "\n".join([INTRODUCTION, table(("topic", "sections"), contents) + "\n", *sections])
