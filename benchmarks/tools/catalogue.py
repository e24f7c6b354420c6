"""Which benchmarks there are, and where their results go."""

import ast
import re
import shutil
from pathlib import Path

FOLDER = Path(__file__).parents[1]
#: Every run writes its page and figures here. Only a full run that ends goes on to replace the record.
DRAFTS = FOLDER.parent / "build" / "benchmarks"


def available(folder: Path = FOLDER) -> dict[str, Path]:
    """By name, the scripts that define `run`, found without importing them or their peers."""
    scripts: dict[str, Path] = {}
    for path in sorted(folder.glob("*/*.py")):
        statements = ast.parse(path.read_text(encoding="utf-8")).body
        if any(isinstance(node, ast.FunctionDef) and node.name == "run" for node in statements):
            if path.stem in scripts:
                raise ValueError(f"{scripts[path.stem]} and {path} have the same name. Rename one.")
            scripts[path.stem] = path
    return scripts


def write_result(script: Path, page: str, quick: bool) -> None:
    DRAFTS.mkdir(parents=True, exist_ok=True)
    draft = DRAFTS / f"{script.stem}.md"
    draft.write_text(page, encoding="utf-8")
    if not quick:
        for name in (*re.findall(r"!\[[^\]]*\]\(([^)]+)\)", page), draft.name):
            shutil.copyfile(DRAFTS / name, script.with_name(name))
