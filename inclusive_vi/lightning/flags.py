"""Splitting a command line into settings, and laying out its help."""

import argparse
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any

from inclusive_vi.errors import InclusiveVIError
from inclusive_vi.lightning.config_files import whole_if_exponent

_INDENT = 27
_NAMES_COLUMNS = ("data.target", "data.features", "data.drop", "data.positive", "data.id", "data.groups")


def assignments(words: list[str]) -> Iterator[tuple[str, str]]:
    """`--key value` and `--key=value`, in order."""
    remaining = iter(words)
    for word in remaining:
        word = "--config" if word == "-c" else word
        if not word.startswith("--"):
            raise InclusiveVIError(
                f"Expected a flag such as --config, not '{word}'. Put a value with spaces in quotes, and "
                "write a list as '[a, b]'."
            )
        key, equals, value = word[2:].partition("=")
        if not equals:
            value = next(remaining, "--")
            if value.startswith("--"):
                raise InclusiveVIError(f"--{key} needs a value.")
        yield key, value if key in _NAMES_COLUMNS else whole_if_exponent(value)


def settable(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The parser's settings by dotted name, with their actions."""
    hidden = ("help", "print_config", "print_shtab", "print_completion", "config", "model", "data", "trainer")
    return {
        action.dest: action
        for action in parser._actions
        if action.dest not in hidden
        and not action.dest.endswith(".help")
        and action.help != argparse.SUPPRESS
    }


def help_text(introduction: str, parser: argparse.ArgumentParser) -> str:
    """One entry for each setting, in words. The parser's own help is mostly Python types."""
    width, lines, section = min(shutil.get_terminal_size().columns, 110), [introduction], None
    for key, action in settable(parser).items():
        if (own := key.rpartition(".")[0]) != section:
            section = own
            lines.append(f"\n{section or 'options'}:")
        text = " ".join((action.help or "").replace("%%", "%").replace("`", "").split())
        if action.default is not None:
            text += f" [{str(action.default).lower()}]"
        flag, indent = f"  --{key} ".ljust(_INDENT), " " * _INDENT
        if len(flag) > _INDENT:
            lines, flag = [*lines, flag.rstrip()], indent
        lines += textwrap.wrap(text or "-", max(width, 60), initial_indent=flag, subsequent_indent=indent)
    return "\n".join(lines)
