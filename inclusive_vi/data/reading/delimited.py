"""Text tables. The delimiter, header and decimal mark come from a sample; pandas reads the rest."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from inclusive_vi.data.reading import limits, spelling
from inclusive_vi.data.reading.columns import as_names, fold
from inclusive_vi.data.reading.encodings import find_encoding
from inclusive_vi.data.reading.header import find_header, too_many_cells
from inclusive_vi.data.reading.options import ReadingOptions
from inclusive_vi.errors import InclusiveVIError

_SAMPLE_BYTES = 1 << 20
_SAMPLE_CELLS = 20_000
_MARKUP = re.compile(r'\s*(<[!?a-z]\w+[ >]|\{\s*"|\[\s*[{\[])')
_CODE_NOT_NUMBER = re.compile(r"0\d+|\d{16,}|\+\d+")


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimiter(lines: list[str]) -> str:
    """The one that cuts most rows to one width. Commas come last, as they also occur inside numbers."""
    lines = [line for line in lines[: 200 if len("".join(lines[:2])) < 1000 else 30] if line.strip()]
    best, best_share = None, 0.5
    for delimiter in ("\t", ";", "|", ","):
        if not any(delimiter in line for line in lines):
            continue
        rows = list(_split(lines, delimiter))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / len(rows)
        if share > best_share + (0.2 if best else 0) or (best is None and share == best_share):
            best, best_share = delimiter, share
    if best == "," and "," not in lines[0] and all(spelling.is_number(line.strip()) for line in lines[1:]):
        return ";"  # one column with decimal commas
    if best is not None:
        return best
    for delimiter in ("\t", ";", ","):
        if lines and delimiter in lines[-1]:
            return delimiter
    rows = list(_split(lines, " "))
    spaced = rows and len(rows[0]) > 1 and len(rows[-1]) > 1 and any(map(spelling.is_number, rows[-1]))
    return " " if spaced else ","


def _stated_delimiter(stated: str) -> str:
    delimiter = {"\\t": "\t", "tab": "\t", "space": " "}.get(stated, stated)
    if len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii():
        raise InclusiveVIError(
            f"data.delimiter must be one ASCII character, 'tab' or 'space', not '{stated}'."
        )
    return delimiter


def _sample(lines: list[str], delimiter: str, source: str) -> list[list[str]]:
    rows: list[list[str]] = []
    cells = 0
    for row in _split(lines, delimiter):
        limits.check_columns(len(row), source)
        rows.append([spelling.trim(text) for text in row])
        cells += len(row) + 1
        if cells > _SAMPLE_CELLS and len(rows) > 30:
            break
    return rows


def _decimal(body: list[list[str]], delimiter: str) -> str | None:
    cells = [text for row in body for text in row if "." in text or "," in text]
    if shown := spelling.decimal_mark(cells):
        return shown
    if delimiter == ";" or any("," in text and spelling.is_ambiguous(text) for text in cells):
        return None
    if delimiter != ",":
        for column in itertools.zip_longest(*body, fillvalue=""):
            if any(map(str.isdecimal, column)) and any(map(spelling.is_ambiguous, column)):
                return None  # 987 beside 1.234
    return "."


@dataclass
class _Dialect:
    encoding: str
    errors: str
    delimiter: str
    decimal: str | None
    names: list[str]  # ends in a spare column, which catches rows with too many cells
    text_columns: list[int]
    rows_above: int
    lines_above: int  # more than the rows if a quoted title or name holds a line break


def _sniff(
    opener: Callable[[], IO[bytes]], source: str, options: ReadingOptions, notes: list[str]
) -> _Dialect:
    with opener() as stream:
        encoding, errors = find_encoding(stream, options.encoding, source, notes)
    with opener() as stream:
        head = stream.read(_SAMPLE_BYTES)
    text = codecs.getincrementaldecoder(encoding)(errors).decode(head)
    if re.search(r"[\x00-\x08]", text[:4000]) or _MARKUP.match(text):
        raise InclusiveVIError(
            f"{source} is not a table: it holds binary data, JSON or HTML. Save it as CSV, xlsx, "
            "Parquet or npy."
        )
    lines = io.StringIO(text, newline=None).readlines()
    if len(head) == _SAMPLE_BYTES and len(lines) > 1:
        lines.pop()
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declared:
        lines[0] = "\n"
    stated = options.delimiter or (declared[1] if declared else None)
    delimiter = _stated_delimiter(stated) if stated else _delimiter(lines)
    rows = _sample(lines, delimiter, source)
    names, start, more = find_header(rows, options, source)
    notes += more
    body = rows[start:]
    if all(len(row) == len(names) + 1 and row[-1] for row in body if row):
        names = _with_row_names(names, body)
    names = names + [""] * (max([len(names), *map(len, body)]) + 1 - len(names))
    above: Any = _split(lines, delimiter)
    list(itertools.islice(above, start))
    decimal = options.decimal or _decimal(body, delimiter)
    return _Dialect(
        encoding,
        errors,
        delimiter,
        decimal,
        names,
        _text_columns(names, body, options),
        start,
        above.line_num,
    )


def read_delimited(
    opener: Callable[[], IO[bytes]],
    source: str,
    options: ReadingOptions,
    chunk_rows: int | None,
    notes: list[str],
) -> Iterator[pd.DataFrame]:
    """Frames indexed by row number, with blank rows and nameless columns still in."""
    try:
        dialect = _sniff(opener, source, options, notes)
        with io.TextIOWrapper(opener(), dialect.encoding, dialect.errors) as handle:  # type: ignore[type-var]
            for frame in _parse(
                handle, dialect, chunk_rows or limits.MAX_CELLS // (len(dialect.names) - 1) + 1
            ):
                _refuse_swallowed_rows(frame, dialect, source)
                frame.columns = dialect.names
                frame.attrs["decimal"] = dialect.decimal
                yield frame
    except UnicodeError as error:
        raise InclusiveVIError(
            f"Cannot decode {source} ({error}). Set data.encoding to its encoding."
        ) from None
    except (csv.Error, pd.errors.ParserError) as error:
        if match := re.search(r"Expected \d+ fields in line (\d+)", str(error)):
            raise too_many_cells(int(match[1]) - 1 + dialect.rows_above, source) from None
        match = re.search(r"string starting at row (\d+)", str(error))
        where = f"in row {int(match[1]) + dialect.rows_above}" if match else f"somewhere ({error})"
        raise InclusiveVIError(
            f"A quotation mark is not closed {where} of {source}. Close or remove it."
        ) from None


def _parse(handle: IO[str], dialect: _Dialect, chunk_rows: int) -> Iterator[pd.DataFrame]:
    for _ in range(dialect.lines_above):
        handle.readline()
    with pd.read_csv(
        _Padded(handle, dialect.delimiter, len(dialect.names)),
        sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
        header=None,
        names=range(len(dialect.names)),
        decimal=dialect.decimal or "\x01",  # while the mark is in doubt, such cells stay text
        dtype=dict.fromkeys(dialect.text_columns, object) or None,
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=chunk_rows,
    ) as chunks:
        chunks.get_chunk(1)
        for frame in chunks:
            frame.index = frame.index + dialect.rows_above
            yield frame


def _refuse_swallowed_rows(frame: pd.DataFrame, dialect: _Dialect, source: str) -> None:
    """Two stray quotation marks in a column make one cell of all the rows between them."""
    per_row = sum(map(bool, dialect.names)) - 1
    for position in [
        position for position, dtype in enumerate(frame.dtypes) if dtype.kind == "O" and per_row > 1
    ]:
        for text in frame[position].unique().tolist():
            if isinstance(text, str) and 0 < text.count("\n") * per_row == text.count(dialect.delimiter):
                row = frame.index[frame[position] == text][0]
                raise InclusiveVIError(
                    f"A quotation mark is not closed in row {row} of {source}. Close or remove it."
                )


class _Padded(io.TextIOBase):
    """Puts a full row first, since pandas takes the table's width from the first row it sees."""

    def __init__(self, handle: IO[str], delimiter: str, width: int) -> None:
        self._handle = handle
        self._first = delimiter.join(['""'] * width) + "\n"

    def read(self, size: int | None = -1) -> str:
        first, self._first = self._first, ""
        return first + self._handle.read(-1 if size is None else size)


def _with_row_names(names: list[str], body: list[list[str]]) -> list[str]:
    """R writes row names with no header cell above them."""
    firsts = [row[0] for row in body if row]
    counting = firsts == [str(number + 1) for number in range(len(firsts))]
    worded = len(set(firsts)) == len(firsts) and not any(map(spelling.is_number, firsts))
    return ["", *names] if len(firsts) > 2 and (counting or worded) else names


def _text_columns(names: list[str], body: list[list[str]], options: ReadingOptions) -> list[int]:
    """Columns whose spelling matters, as that of the id 007."""
    named = (options.id, options.groups, options.categorical, options.where, options.test_where)
    wanted = {fold(name) for given in named for name in as_names(given)}
    found = {position for position, name in enumerate(names) if fold(name) in wanted}
    for row in body:
        found.update(
            position
            for position, text in enumerate(row)
            if len(text) > 1 and _CODE_NOT_NUMBER.fullmatch(text)
        )
    return sorted(found)
