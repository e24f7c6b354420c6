"""The errors, warnings and notes meant for users. The command line prints them without a traceback."""

import difflib
import logging
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

logger = logging.getLogger("inclusive_vi")


class InclusiveVIError(ValueError):
    """Input that cannot be used. The message names the cause and the mend."""


class InclusiveVIWarning(UserWarning):
    """Something that may make the answer worse than expected."""


def warn(message: str) -> None:
    warnings.warn(message, InclusiveVIWarning, stacklevel=3)


@cache
def say_once(message: str) -> None:
    """For what costs time, and leaves the answer as good."""
    logger.warning(message)


@contextmanager
def ignoring_warnings(message: str = "", module: str = "") -> Iterator[None]:
    """Those that match these patterns. With `warnings.catch_warnings`, two threads could leave them off for good."""
    filters: Any = warnings.filters
    entry = ("ignore", re.compile(message), Warning, re.compile(module), 0)
    try:
        filters.insert(0, entry)
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence to end a message with: the nearest choice, or else the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    listed = list(by_lower_case.values())
    return f"Choose from: {', '.join(listed[:30])}{', ...' if len(listed) > 30 else ''}."


def require_at_least(minimum: int, **counts: int | None) -> None:
    """Refuse a count that is not a whole number of at least `minimum`. None stands for a default."""
    for name, count in counts.items():
        if count is not None and (
            isinstance(count, bool) or not hasattr(count, "__index__") or count < minimum
        ):
            raise InclusiveVIError(f"{name} must be a whole number of at least {minimum}, not {count!r}.")


def require_choice(name: str, value: str, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InclusiveVIError(f"Unknown {name} {value!r}. {suggest(str(value), choices)}")
