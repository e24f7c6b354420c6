"""Finding config files, and reading YAML as people write it."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

import yaml

from inclusive_vi.errors import InclusiveVIError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d{1,3}$")


def bundled_folder() -> Path:
    """A wheel holds it inside the package, and a checkout beside it."""
    return _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def bundled_configs() -> dict[str, Path]:
    return {file.stem: file for file in sorted(bundled_folder().glob("*.yaml"))}


def find_config(name: str | os.PathLike[str]) -> Path:
    """The file itself; or else, for `NAME`, `NAME.yaml` and `configs/NAME.yaml`, the bundled one."""
    given = Path(name).expanduser()
    for file in (given, given / "config.yaml", Path(f"{given}.yaml")):
        if file.exists() and not file.is_dir():
            return file
    bundled, short = bundled_configs(), given.name.removesuffix(".yaml")
    if str(given.parent) not in (".", "configs"):
        raise InclusiveVIError(f"No config file '{name}'.")
    if short not in bundled:
        raise InclusiveVIError(f"No config file '{name}', and no bundled one. {suggest(short, bundled)}")
    return bundled[short]


def read_config(file: Path) -> dict[Any, Any]:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InclusiveVIError(f"Cannot read {file}: {error.strerror}.") from None
    try:
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    config = load_yaml(text, str(file))
    if not isinstance(config, dict | None):
        raise InclusiveVIError(
            f"{file} is not a config: it should have sections such as 'model:' and 'data:'."
        )
    return config or {}


def load_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "it is not text")
        place = f", line {mark.line + 1}" if mark else ""
        advice = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        raise InclusiveVIError(f"Cannot read {source}{place} as YAML: {problem}.{advice}") from None


def whole_if_exponent(text: str) -> str:
    """1e4 as 10000, which serves where a count is wanted."""
    whole = _EXPONENT.match(text) and float(text).is_integer() and abs(float(text)) < 2**53
    return str(int(float(text))) if whole else text


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, leaves dates, times and 010 as text, and refuses a key given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is yaml.ScalarNode and implicit[0]:
            if _EXPONENT.match(value):
                return "!exponent"
            if re.match(r"0\d+$|\d+(:\d+)+$|\d{4}-\d\d?-\d", value):
                return self.DEFAULT_SCALAR_TAG
        return super().resolve(kind, value, implicit)


def _number(loader: Any, node: Any) -> int | float:
    text = whole_if_exponent(node.value)
    return float(text) if text == node.value else int(text)


_Loader.add_constructor("!exponent", _number)
