"""Run benchmarks and rewrite docs/benchmarks.md: `python -m benchmarks [NAME ...] [--quick]`."""

import argparse
import ast
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
RESULTS = FOLDER / "results"
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
FIRST = ("default_fit", "update_speed", "sl_dais_speed", "large_tables", "shipped_configs")
INTRODUCTION = """# Benchmarks

`python -m benchmarks` measures everything on this page and rewrites it. Name benchmarks to run only those,
and add `--quick` for fewer repeats. Peers need `pip install ".[benchmarks]"`, and the data is listed in
[datasets.md](datasets.md). Compare times only within one table: its rows ran in one invocation.
"""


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


def hardware() -> str:
    import torch

    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")),
        platform.machine(),
    )
    return f"{name}, {os.cpu_count()} cores, {torch.get_num_threads()} in use by torch {torch.__version__}"


def measure(name: str, quick: bool) -> None:
    module = importlib.import_module(f"benchmarks.{name}")
    machine = f" on {hardware()}" if getattr(module, "TIMED", False) else ""
    section = f"{module.run(quick).strip()}\n\n`python -m benchmarks {name}{' --quick' * quick}`{machine}.\n"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(section)
    print(section)


def write_page() -> None:
    names = sorted(available(), key=lambda name: (FIRST.index(name) if name in FIRST else len(FIRST), name))
    sections = [path.read_text() for name in names if (path := RESULTS / f"{name}.md").exists()]
    if unrun := [f"`{name}`" for name in names if not (RESULTS / f"{name}.md").exists()]:
        sections.append(f"## Not measured\n\nThese benchmarks have no recorded result: {', '.join(unrun)}.\n")
    PAGE.write_text("\n".join([INTRODUCTION, *sections]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(available())}")
    parser.add_argument("--quick", action="store_true", help="fewer repeats")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(available()):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    names, failed = arguments.names or available(), []
    if len(names) == 1:
        measure(names[0], arguments.quick)
    else:  # a process each, so that none inherits another's memory, threads or compiled code
        command = [sys.executable, "-m", "benchmarks", *["--quick"] * arguments.quick]
        failed = [name for name in names if subprocess.run([*command, name], check=False).returncode]
    write_page()
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
