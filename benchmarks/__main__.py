"""Run benchmarks and rewrite docs/benchmarks.md: `python -m benchmarks [NAME ...] [--quick]`."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks.page import PAGE, RESULTS, available, page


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
    PAGE.write_text(page())
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
