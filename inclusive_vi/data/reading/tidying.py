"""What a reader gives, as a frame with named columns, trimmed text and NaN in missing cells."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from inclusive_vi.data.reading import spelling
from inclusive_vi.data.reading.columns import counted, listed
from inclusive_vi.data.reading.header import too_many_cells
from inclusive_vi.data.reading.options import ReadingOptions
from inclusive_vi.errors import InclusiveVIError

_TOTAL = re.compile(r"((grand )?totals?|sum|average|mean|gesamt|summe):?", re.IGNORECASE)
_REMARK = re.compile(r"[^\W\d]{2}.*[ :]|^#|^\W+$")
_PADDED = re.compile(r"0\d")  # a label, as the id 099 is
_WORDED = "OU"  # the kinds of dtype that may hold text


def tidy(frame: pd.DataFrame, options: ReadingOptions, whole: bool, notes: list[str]) -> pd.DataFrame:
    """A frame marked `by_hand` may have blank rows, nameless columns and, if `whole`, a footer."""
    attrs, source = frame.attrs, frame.attrs["source"]
    frame = frame.copy(deep=False)
    frame.attrs = {}  # pandas copies them at every step
    names = [spelling.trim(spelling.spell(name)) for name in frame.columns]
    frame.columns = range(len(names))
    worded = {position for position, dtype in enumerate(frame.dtypes) if dtype.kind in _WORDED}
    for position in worded:
        try:
            frame[position] = _map_text(frame[position], lambda text: spelling.trim(text) or None)
        except (TypeError, NotImplementedError):
            raise InclusiveVIError(
                f"Column '{names[position]}' of {source} holds lists or records. Give each cell one value."
            ) from None
    if attrs.get("by_hand"):
        frame = _without_margins(frame, names, source, whole, notes)

    words = spelling.missing_words(options.missing_values)
    for position in worded.intersection(frame.columns):
        frame[position] = _map_text(frame[position], lambda text: None if text.casefold() in words else text)
    if codes := [number for word in words if (number := spelling.read_number(word, ".")) is not None]:
        decimal = options.decimal or attrs.get("decimal")
        for position in frame.columns:
            if (coded := _has_code(frame[position], codes, decimal)).any():
                frame[position] = frame[position].mask(coded)

    nameless = (f"Unnamed: {number}" for number in itertools.count() if f"Unnamed: {number}" not in names)
    names = [names[position] or next(nameless) for position in frame.columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InclusiveVIError(f"More than one column of {source} is called {listed(repeated)}. Rename them.")
    frame.columns = pd.Index(names, dtype=object)
    frame.attrs = attrs
    return frame


def _without_margins(
    frame: pd.DataFrame, names: list[str], source: str, whole: bool, notes: list[str]
) -> pd.DataFrame:
    filled = frame.notna().to_numpy()
    if not (used := filled.any(axis=1)).all():
        frame, filled = frame[used], filled[used]
    if whole and (footer := _footer_rows(frame, filled)):
        notes.append(
            f"Skipped {counted(footer, 'row')} of totals or remarks at the end of {source}, "
            f"from row {frame.index[-footer]}."
        )
        frame, filled = frame.iloc[:-footer], filled[:-footer]
    first_named = next((position for position, name in enumerate(names) if name), 0)
    for position in [position for position, name in enumerate(names) if not name]:
        if not filled[:, position].any():
            del frame[position]
        elif position > first_named:  # nameless columns before that are a saved index
            raise too_many_cells(frame.index[filled[:, position].argmax()], source)
    return frame


def _has_code(column: pd.Series, codes: list[float], decimal: str | None) -> pd.Series:
    """Which cells are one of these numbers. Beside a word such as NA, a reader leaves -999.0 as text."""
    if pd.api.types.infer_dtype(column) == "boolean":  # FALSE is not the code 0
        return column.isin([])
    if column.dtype.kind == "f":  # -99.9 is another number in single precision
        return column.isin(np.array(codes).astype(f"f{column.dtype.itemsize}"))
    spelled = [
        text
        for text in (column.unique() if column.dtype.kind in _WORDED else ())
        if isinstance(text, str)
        and not _PADDED.match(text)
        and (decimal or not spelling.is_ambiguous(text))
        and any(spelling.read_number(text, mark) in codes for mark in decimal or ".,")
    ]
    return column.isin([*codes, *spelled])


def _map_text(column: pd.Series, change: Callable[[str], str | None]) -> pd.Series:
    codes, distinct = column.factorize()
    before = distinct.tolist()
    after = [change(value) if isinstance(value, str) else value for value in before]
    if after == before:
        return column
    changed = pd.Series(np.array([*after, None], dtype=object)[codes], index=column.index, dtype=object)
    if column.dtype.name != "category":
        return changed
    order = (change(level) if isinstance(level, str) else level for level in column.cat.categories)
    levels = [level for level in dict.fromkeys(order) if level is not None]
    return changed.astype(pd.CategoricalDtype(levels, column.cat.ordered))


def _footer_rows(frame: pd.DataFrame, filled: np.ndarray) -> int:
    """How many last rows are a total, or a lone remark where the table has several columns."""
    count = 0
    while count < min(10, len(frame) - 2):
        cells = np.flatnonzero(filled[-1 - count])
        first, above = frame.iat[-1 - count, cells[0]], frame.iloc[: -1 - count, cells[0]].dropna()
        if not isinstance(first, str) or spelling.is_number(first) or above.eq(first).any():
            break
        remark = len(cells) == 1 < filled[0].sum() and _REMARK.search(first)
        # In a full row under repeating words, "Average" is one more category.
        category = (
            len(cells) >= filled[0].sum()
            and not above.is_unique
            and not spelling.is_number(str(above.iloc[0]))
        )
        if not (remark or (_TOTAL.fullmatch(first) and not category)):
            break
        count += 1
    return count
