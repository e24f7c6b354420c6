"""Where a table comes from: a file, a set bundled with scikit-learn, or OpenML."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inclusive_vi.errors import InclusiveVIError, require_choice, suggest

if TYPE_CHECKING:
    from pandas import DataFrame

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "linnerud", "wine")


def is_named_set(path: Any) -> bool:
    return isinstance(path, str) and path.startswith(("sklearn:", "openml:"))


def locate(path: str | os.PathLike[str]) -> Path:
    """The file itself, or else the one of that name in the data folder."""
    if re.match(r"\w+://", str(path)):
        raise InclusiveVIError(f"'{path}' is a web address. Download the file and give its path.")
    given = Path(os.path.expanduser(path))
    folder = Path(os.path.expanduser(os.environ.get("INCLUSIVE_VI_DATA") or "data"))
    places = [given] if given.is_absolute() else [given, folder / given]
    for place in places:
        if os.path.isfile(place):
            return place
    if os.path.exists(given):
        kind = "a folder" if os.path.isdir(given) else "a pipe or a device"
        raise InclusiveVIError(f"'{path}' is {kind}. Give the path of a file.")
    message = f"No file '{path}'."
    if not given.is_absolute():
        message = f"No file '{path}' here or in the data folder '{folder}' (set by INCLUSIVE_VI_DATA)."
    nearby = [
        name
        for place in places
        if os.access(place.parent, os.R_OK) and place.parent.is_dir()
        for name in os.listdir(place.parent)
    ]
    advice = suggest(given.name, nearby)
    if not advice.startswith("Did you mean"):
        advice = "Check the path; docs/datasets.md says where to get the papers' data."
    raise InclusiveVIError(f"{message} {advice}")


def named_set(path: str) -> tuple[DataFrame, str | None]:
    """The table and its own target, if it has exactly one."""
    kind, _, name = path.partition(":")
    return _bundled(name) if kind == "sklearn" else _openml(name)


def _bundled(name: str) -> tuple[DataFrame, str | None]:
    import pandas as pd
    from sklearn import datasets

    require_choice("scikit-learn data set", name, BUNDLED)
    options = {"scaled": False} if name == "diabetes" else {}
    bunch = getattr(datasets, f"load_{name}")(as_frame=True, **options)
    frame = bunch.frame
    if name == "breast_cancer":
        frame["target"] = pd.Categorical.from_codes(frame["target"], list(bunch.target_names))
    return frame, "target" if "target" in frame else None


def _openml(name: str) -> tuple[DataFrame, str | None]:
    from sklearn import datasets

    title, _, version = name.partition("@")
    which: dict[str, Any] = (
        {"data_id": int(name)}
        if name.isdigit()
        else {"name": title, "version": int(version) if version.isdigit() else "active"}
    )
    if not title or (version and not version.isdigit()):
        raise InclusiveVIError(
            f"Write 'openml:NAME', 'openml:NAME@VERSION' or 'openml:ID', not 'openml:{name}'."
        )
    try:
        bunch = datasets.fetch_openml(**which, as_frame=True)
    except (OSError, ValueError) as error:
        raise InclusiveVIError(
            f"Could not get '{name}' from OpenML ({error}). Check the name and the network, "
            "or download the table and give its path."
        ) from None
    return bunch.frame, bunch.target_names[0] if len(bunch.target_names) == 1 else None
