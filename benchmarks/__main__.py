"""Run benchmarks, and record each result beside its script."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path

from benchmarks.tools.catalogue import available, write_result


def hardware() -> str:
    import torch

    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")),
        platform.machine(),
    )
    return f"{name}, {os.cpu_count()} cores, {torch.get_num_threads()} in use by torch {torch.__version__}"


def measure(script: Path, quick: bool) -> None:
    module = importlib.import_module(f"benchmarks.{script.parent.name}.{script.stem}")
    machine = f" on {hardware()}" if getattr(module, "TIMED", False) else ""
    command = f"python -m benchmarks {script.stem}{' --quick' * quick}"
    page = f"{module.run(quick).strip()}\n\n`{command}`{machine}.\n"
    print(page)
    write_result(script, page, quick)


def main() -> None:
    scripts = available()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(scripts)}")
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and nothing is recorded")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(scripts):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    names = arguments.names or list(scripts)
    if len(names) == 1:
        measure(scripts[names[0]], arguments.quick)
        return
    # A process each, so that none inherits another's memory, threads or compiled code.
    command = [sys.executable, "-m", "benchmarks", *["--quick"] * arguments.quick]
    if failed := [name for name in names if subprocess.run([*command, name], check=False).returncode]:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
