"""Finding the row of column names under any titles, in the first rows of a text file or a sheet."""

from collections import Counter

from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import as_names, counted, fold
from inclusive_vi.data.reading.options import ReadingOptions
from inclusive_vi.errors import InclusiveVIError


def expected_names(options: ReadingOptions) -> set[str]:
    """Column names that the user gave, which show where the header is."""
    names = as_names(options.target) + as_names(options.features) + as_names(options.groups)
    return {fold(name) for name in names if not spelling.is_number(name)}


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _numeric(row: list[str]) -> int:
    return sum(spelling.is_number(text) for text in row if text)


def find_header(
    rows: list[list[str]], options: ReadingOptions, source: str
) -> tuple[list[str], int, list[str]]:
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

    notes: list[str] = []
    expected = expected_names(options)
    named = [candidate for candidate in wide if expected & set(map(fold, rows[candidate]))]
    if named and not any(2 * _numeric(rows[above]) > usual for above in wide if above < named[0]):
        position = named[0]
    else:
        position = _below_titles(rows, wide, position)
        cells = [text for text in rows[position] if text]
        # pandas numbers unnamed columns, but a short row of data may count too.
        counting = cells[:3] == ["0", "1", "2"] or rows[position][:2] == ["", "0"]
        if (
            counting
            and cells[:-1] == numbered[: len(cells) - 1]
            and cells[-1] in (str(len(cells) - 1), *_words(cells))
        ):
            notes.append(f"Took the numbers in row {position + 1} of {source} as its column names.")
        elif _numeric(cells) == len(cells) and cells != numbered:
            note = (
                f"{source} has no header, so its columns are numbered from 0. If it has one, set data.header."
            )
            return numbered, position, [note]
        elif 2 * _numeric(cells) > len(cells) or spelling.decimal_mark(cells):
            raise InclusiveVIError(
                f"Row {position + 1} of {source} holds numbers, so it could be column names or data. "
                f"Set data.header to {position + 1} if it is names, or to 0 if there are none."
            )
    if titles := sum(map(any, rows[:position])):
        notes.append(f"Skipped {counted(titles, 'row')} above the header of {source}.")
    missing = spelling.MISSING_WORDS | spelling.missing_words(options.missing_values)
    if _holds_units(rows[position + 1 : position + 12], missing):
        notes.append(f"Skipped row {position + 2} of {source}, which has words over every column of numbers.")
        return rows[position], position + 2, notes
    return rows[position], position + 1, notes


def too_many_cells(row: object, source: str) -> InclusiveVIError:
    return InclusiveVIError(
        f"Row {row} of {source} has a cell with no column name above it. Name the column, put quotes "
        "around text that holds the delimiter, or set data.header or data.delimiter."
    )


def _words(row: list[str], missing: frozenset[str] = spelling.MISSING_WORDS) -> list[str]:
    return [text for text in row if text and not spelling.is_number(text) and text.casefold() not in missing]


def _holds_units(rows: list[list[str]], missing: frozenset[str]) -> bool:
    """Whether the first of these rows gives units: no number, and different words over columns of numbers."""
    body = [row for row in rows[1:] if any(row)]
    if len(body) < 2 or any(map(spelling.is_number, rows[0])):
        return False
    over_numbers = _words(
        [top for top, *cells in zip(rows[0], *body, strict=False) if _numeric(cells) == len(cells)], missing
    )
    return len(set(over_numbers)) > 1 or any(text[0] in "([" for text in over_numbers)


def _below_titles(rows: list[list[str]], wide: list[int], position: int) -> int:
    """A title may be as wide as the table: it then stands over a fuller row of words, or a gap and one."""
    for below in wide[1:10]:
        if _numeric(rows[below]):
            if _numeric(rows[below]) > 1 or _filled(rows[below]) > 2:
                break
            continue  # a line such as "Year, 2024"
        fuller = _filled(rows[below]) > _filled(rows[position]) + (not rows[position][0])
        numbers_under = any(_numeric(row) for row in rows[below + 1 : below + 4])
        if (
            numbers_under
            and (fuller or not any(rows[below - 1]))
            and _words(rows[below]) == list(filter(None, rows[below]))
        ):
            return below
    return position
