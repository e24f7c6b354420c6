"""What programs may rely on. At a release, `python -m tests.released.surface` adds what is new to surface.json."""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import yaml

import inclusive_vi as ivi
from inclusive_vi.cli import main

RECORD = Path(__file__).with_name("surface.json")
ROOT = Path(ivi.__file__).parent.parent
_PACKAGES = (ivi, ivi.data, ivi.estimators, ivi.families, ivi.kernels, ivi.models, ivi.objectives)


def arguments(function):
    """As Python writes them, with `=` after those that have a default and `*` before keyword-only ones."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    written = []
    for item in parameters:
        stars = {item.VAR_POSITIONAL: "*", item.VAR_KEYWORD: "**"}.get(item.kind, "")
        if item.kind == item.KEYWORD_ONLY and not any(word.startswith("*") for word in written):
            written.append("*")
        written.append(stars + item.name + "=" * (item.default is not item.empty))
    return " ".join(written)


def python_names(wanted=lambda item, member: True):
    """Each exported name and each public member that our own classes give it, with its arguments."""
    found = {}
    for package in _PACKAGES:
        for name in package.__all__:
            item, path = getattr(package, name), f"{package.__name__}.{name}".removeprefix("inclusive_vi.")
            found[path] = arguments(item)
            own = [
                base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("inclusive_vi")
            ]
            for member in sorted({member for base in own for member in vars(base) if member[0] != "_"}):
                if wanted(item, member):
                    found[f"{path}.{member}"] = arguments(getattr(item, member))
    return found


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(words) == 0
    return output.getvalue()


def command_line():
    sections = yaml.safe_load(_printed("--print_config"))
    keys = [f"{name}.{key}" for name, part in sections.items() if isinstance(part, dict) for key in part]
    flags = [
        f"{command} {flag}"
        for command in ("fit", "predict", "score", "contrast")
        for flag in re.findall(r"(?m)^ +(?:-\w, )?(--[\w.]+)", _printed(command, "--help"))
    ]
    return sorted({*keys, *flags, *(path.name for path in (ROOT / "configs").glob("*.yaml"))})


def record():
    docs = " ".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    names = python_names(
        lambda item, member: member in vars(item) and re.search(rf"(`|\.|def ){member}\b", docs)
    )
    earlier = json.loads(RECORD.read_text()) if RECORD.exists() else {"python": {}, "command line": []}
    surface = {
        "python": earlier["python"] | names,
        "command line": sorted({*earlier["command line"], *command_line()}),
    }
    RECORD.write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    record()
