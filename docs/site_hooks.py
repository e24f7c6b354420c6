"""MkDocs hooks. The site has the repository's own layout, so one relative link works there and on a git host."""

import ast
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "inclusive_vi"
SOURCES = (
    *("README.md", "CONTRIBUTING.md", "notebooks/*.ipynb"),
    *(f"{folder}/**/*.{kind}" for folder in ("docs", "benchmarks") for kind in ("md", "png")),
)
REFERENCE_NOTE = (
    "Made from the docstrings. [Python API](../docs/api.md) says what stays the same between releases."
)


def on_config(config: MkDocsConfig) -> None:
    config.nav = _expanded(config.nav)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = Files([file for file in files if file.src_dir != config.docs_dir])  # the theme's
    for pattern in SOURCES:
        for path in sorted(ROOT.glob(pattern)):
            site.append(File(_uri(path), str(ROOT), config.site_dir, config.use_directory_urls))
    for uri, text in _reference_pages().items():
        site.append(File.generated(config, uri, content=text))
    return site


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """A subject's page lists its results, as a git host lists the folder's files."""
    links = [f"- [{_title(path)}]({path.name})" for path in _results(page.file.src_uri)]
    return "\n".join([markdown, "", *links])


def _expanded(entry: Any) -> Any:
    if isinstance(entry, list):
        return [_expanded(item) for item in entry]
    if isinstance(entry, dict):
        return {title: _expanded(item) for title, item in entry.items()}
    if entry == "reference/":
        return list(_reference_pages())
    if results := _results(entry):
        return {_title(ROOT / entry): [entry, *map(_uri, results)]}
    return entry


def _results(uri: str) -> list[Path]:
    """The recorded results of a subject of the benchmarks, given its README."""
    page = ROOT / uri
    return sorted(set(page.parent.glob("*.md")) - {page}) if page.match("benchmarks/*/README.md") else []


def _reference_pages() -> dict[str, str]:
    """A page for the package and each subpackage that it exports, with every name in that one's `__all__`."""
    subpackages = [name for name in _exported(PACKAGE) if (PACKAGE / name / "__init__.py").exists()]
    pages = {}
    for folder in (PACKAGE, *(PACKAGE / name for name in subpackages)):
        module = _uri(folder).replace("/", ".")
        entries = [f"::: {module}.{name}" for name in _exported(folder) if name not in subpackages]
        pages[f"reference/{folder.name}.md"] = "\n\n".join([f"# {module}", REFERENCE_NOTE, *entries])
    return pages


def _exported(folder: Path) -> list[str]:
    """Read from the source, since importing torch would take longer than the build."""
    statements = ast.parse((folder / "__init__.py").read_text(encoding="utf-8")).body
    (names,) = (
        node.value
        for node in statements
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    return ast.literal_eval(names)


def _title(page: Path) -> str:
    return page.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def _uri(path: Path) -> str:
    return path.relative_to(ROOT).as_posix()
