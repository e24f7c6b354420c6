"""Finding the row of column names under any titles, in the first rows of a text file or a sheet."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING

from inclusive_vi.data import spelling
from inclusive_vi.data.columns import as_names, counted, fold
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from inclusive_vi.data.table import Table


def expected_names(options: Table) -> set[str]:
    """Column names that the user gave, which show where the header is."""
    names = as_names(options.target) + as_names(options.features) + as_names(options.groups)
    return {fold(name) for name in names if not spelling.is_number(name)}


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _numeric(row: list[str]) -> int:
    return sum(spelling.is_number(text) for text in row if text)


def find_header(rows: list[list[str]], options: Table, source: str) -> tuple[list[str], int, list[str]]:
    """The column names, the position of the first row of data, and notes."""
    if not any(map(any, rows)):
        raise InclusiveVIError(f"{source} is empty.")
    if options.header:
        if options.header > len(rows) or not any(rows[options.header - 1]):
            raise InclusiveVIError(f"data.header is {options.header}, but that row of {source} is empty.")
        return rows[options.header - 1], options.header, []
    widths = Counter(_filled(row) for row in rows if any(row))
    usual = max(widths, key=lambda width: (widths[width] * width, width))
    wide = [
        position for position, row in enumerate(rows[:100]) if _filled(row) >= min(usual, max(2, 0.6 * usual))
    ]
    position = wide[0] if wide else next(position for position, row in enumerate(rows) if any(row))
    numbered = [str(column) for column in range(max(len(row) for row in rows[position:]))]
    if options.header == 0:
        return numbered, position, []

    expected = expected_names(options)
    named = [candidate for candidate in wide if expected & set(map(fold, rows[candidate]))]
    if named and not any(2 * _numeric(rows[above]) > usual for above in wide if above < named[0]):
        position = named[0]
    else:
        position = _below_titles(rows, wide, position)
        cells = [text for text in rows[position] if text]
        counting = len(cells) > 1 and cells == numbered[: len(cells)]
        if _numeric(cells) == len(cells) and not counting:
            note = (
                f"{source} has no header, so its columns are numbered from 0. If it has one, set data.header."
            )
            return numbered, position, [note]
        if 2 * _numeric(cells) > len(cells) and cells[:2] != ["0", "1"]:
            raise InclusiveVIError(
                f"Row {position + 1} of {source} is mostly numbers, so it could be column names or data. "
                f"Set data.header to {position + 1} if it is names, or to 0 if there are none."
            )
    titles = sum(map(any, rows[:position]))
    notes = [f"Skipped {counted(titles, 'row')} above the header of {source}."] if titles else []
    return rows[position], position + 1, notes


def _below_titles(rows: list[list[str]], wide: list[int], position: int) -> int:
    """A title may be as wide as the table: it then stands over a fuller row of words, or a gap and one."""
    for below in wide[1:10]:
        if _numeric(rows[below]):
            if below == wide[1] and _numeric(rows[position]) == 0:
                break
            continue
        has_numbers_under = any(_numeric(row) for row in rows[below + 1 : below + 4])
        gap = not any(rows[below - 1])
        if has_numbers_under and (
            gap or _filled(rows[below]) > _filled(rows[position]) + (not rows[position][0])
        ):
            return below
    return position
