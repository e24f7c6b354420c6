"""Excel workbooks."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from inclusive_vi.data.reading import limits, spelling
from inclusive_vi.data.reading.columns import fold, listed
from inclusive_vi.data.reading.header import expected_names, find_header
from inclusive_vi.data.reading.options import ReadingOptions
from inclusive_vi.errors import InclusiveVIError, ignoring_warnings, suggest


def _top(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some writers record a wrong size
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return [["" if value is None else spelling.trim(spelling.spell(value)) for value in row] for row in rows]


def _choose_sheet(book: Any, options: ReadingOptions, source: str, notes: list[str]) -> Any:
    sheets = book.worksheets
    if options.sheet is not None:
        for key in (lambda number, sheet: fold(sheet.title), lambda number, sheet: str(number)):
            for number, sheet in enumerate(sheets, 1):
                if key(number, sheet) == fold(options.sheet):
                    return sheet
        advice = suggest(str(options.sheet), [sheet.title for sheet in sheets])
        raise InclusiveVIError(f"No sheet '{options.sheet}' in {source}. {advice}")
    tops = {sheet: _top(sheet) for sheet in sheets if sheet.sheet_state == "visible"}
    filled = [sheet for sheet, rows in tops.items() if any(map(any, rows))]
    if len(filled) <= 1:
        return (filled or sheets)[0]
    expected = expected_names(options)
    tables = [sheet for sheet in filled if sum(sum(map(bool, row)) > 1 for row in tops[sheet]) > 1]
    fitting = [sheet for sheet in tables if any(expected <= set(map(fold, row)) for row in tops[sheet])]
    if len(fitting) != 1:
        raise InclusiveVIError(
            f"{source} has the sheets {listed([sheet.title for sheet in filled])}. "
            "Choose one with data.sheet."
        )
    notes.append(f"Read the sheet '{fitting[0].title}' of {source}.")
    return fitting[0]


def read_workbook(
    path: Path, source: str, options: ReadingOptions, notes: list[str]
) -> Iterator[pd.DataFrame]:
    import openpyxl

    # Its warnings are about styles and extensions, not values.
    with path.open("rb") as stream, ignoring_warnings(module="openpyxl"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _choose_sheet(book, options, source, notes)
        names, start, more = find_header(_top(sheet), options, source)
        rows = {}
        for number, row in enumerate(sheet.iter_rows(min_row=start + 1, values_only=True), start + 1):
            if any(value is not None for value in row):
                rows[number] = row
                limits.check_cells(len(rows), len(row), source)
    notes += more
    width = max([len(names), *map(len, rows.values())])
    padded = [[*row, *[None] * (width - len(row))] for row in rows.values()]
    columns = names + [""] * (width - len(names))
    yield pd.DataFrame(padded, index=list(rows), columns=columns, dtype=object).infer_objects()
