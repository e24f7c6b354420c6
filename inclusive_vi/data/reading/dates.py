"""Dates in their usual spellings. An order of day and month that the column does not settle is refused."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from inclusive_vi.data.reading.columns import cell, distinct, first_with, fold, labelled, refuse_missing
from inclusive_vi.data.reading.spelling import spell
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_TIME = r"(?:(?:T|,? +)\d{1,2}:\d\d.*)?"
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.]) ?(\d{{1,2}})\2 ?(\d{{4}}|\d\d)({_TIME})")
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.年] ?(\d{{1,2}})[-/.月] ?(\d{{1,2}})日?({_TIME})")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])()")
_YEAR_MONTH = re.compile(r"([12]\d{3})[-/M](0?[1-9]|1[0-2])")
_MONTH_YEAR = re.compile(r"(0?[1-9]|1[0-2])[-/]([12]\d{3})")
_QUARTER = re.compile(r"([12]\d{3})[- ]?Q([1-4])")
_MONTH_SHORT_YEAR = re.compile(rf"({_MONTH})[- ](\d\d)", re.IGNORECASE)
_WORDED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:(?:{_DAY}\.?[- /]?)?{_MONTH},?[- /]?|{_MONTH}[- /]{_DAY},?[- /])"
    rf"(?:\d{{4}}|\d\d){_TIME}|\d{{4}}[- /]{_MONTH}(?:[- /]{_DAY})?",
    re.IGNORECASE,
)
_FOUR_DIGITS = re.compile(r"\d{4}")
_DATE_NAME = re.compile(r"\b(date|datetime|timestamp|datum|fecha|dob)\b")
_PERIOD_NAME = re.compile(r"\b(day|month|period|time|ym|yyyymm|year ?month)\b")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d:\d\d(\.\d+)?")
_DIGITS = re.compile(r"\d{5,}(\.\d+)?")
_VERSION = re.compile(r"(\d[-.]\d+|\d+[-.]\d)[-.]\d\d")  # 1.2.10, unlike 01.02.10 and 1/2/10
_YYYY, _MM, _DD = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_PACKED_DAY = re.compile(rf"{_YYYY}{_MM}{_DD}(([01]\d|2[0-3])([0-5]\d){{0,2}})?")
_PACKED_MONTH = re.compile(_YYYY + _MM)
_PACKED_OTHERWISE = re.compile(rf"\d\d{_MM}{_DD}|({_DD}{_MM}|{_MM}{_DD})(19|20)?\d\d")
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)


def has_date_name(name: str) -> bool:
    return bool(_DATE_NAME.search(fold(name)))


def looks_like_dates(frame: DataFrame, name: str) -> bool:
    """Whether most cells are dates. Day numbers and Unix times count only under a name such as `date`."""
    if frame[name].dtype.kind in "mM" or _holds_packed_dates(frame, name) or counts_time(frame, name):
        return True
    sample = frame[name].dropna().iloc[:200].tolist()
    patterns = (_YEAR_FIRST, _YEAR_LAST, _YEAR_MONTH, _MONTH_YEAR, _QUARTER, _WORDED, _TIME_OF_DAY)
    dates = sum(any(pattern.fullmatch(str(value)) for pattern in patterns) for value in sample)
    return dates > len(sample) / 2


def counts_time(frame: DataFrame, name: str) -> bool:
    """Whether the dates are numbers that grow evenly with time, as a spreadsheet's day numbers do."""
    if not has_date_name(name) or _holds_packed_dates(frame, name):
        return False
    values = distinct(frame, name)[1]
    return bool(values) and all(_DIGITS.fullmatch(spell(value)) for value in values)


def _holds_packed_dates(frame: DataFrame, name: str) -> bool:
    """Such as 20211231, which is 8,870 short of the next day. Under any name, if chance can hardly explain it."""
    if not all(_DIGITS.fullmatch(spell(value)) for value in frame[name].dropna().iloc[:20].tolist()):
        return False
    texts = labelled(frame, name)[1]
    width = max(map(len, texts), default=0)
    named = has_date_name(name) or bool(_PERIOD_NAME.search(fold(name)))
    for pattern, fewest in ((_PACKED_DAY, 3), (_PACKED_MONTH, 13)):
        if len(texts) >= (1 if named else fewest) and all(map(pattern.fullmatch, texts)):
            return True
    padded = (text.zfill(width + width % 2) for text in texts)  # a number has lost the zero of 01022024
    return has_date_name(name) and width > 5 and all(map(_PACKED_OTHERWISE.fullmatch, padded))


def day_orders(values: Sequence[Any]) -> set[bool]:
    """The values of `day_first` that these cells allow."""
    matches = [match for value in values if isinstance(value, str) and (match := _YEAR_LAST.fullmatch(value))]
    for match in matches:
        if max(int(match[1]), int(match[3])) > 12:
            return {int(match[1]) > 12}
    # Nobody writes the month first with dots.
    return {True} if matches and all(match[2] == "." for match in matches) else {True, False}


def _moments(values: Sequence[Any], day_first: bool, *patterns: re.Pattern) -> list[dt.datetime] | None:
    """None unless every cell is a date in one of these spellings."""
    moments = []
    for value in values:
        text = spell(value)
        if _VERSION.fullmatch(text) or not any(pattern.fullmatch(text) for pattern in patterns):
            return None
        try:
            moments.append(_read_date(value, day_first))
        except (ValueError, OverflowError):
            return None
    return moments if all(1678 <= moment.year < 2262 for moment in moments) else None


def iso_labels(values: Sequence[Any], orders: set[bool]) -> list[str] | None:
    """Like 2024-01-31, with the time where there is one. None unless all are days, and can be read in one way."""
    readings = [_moments(values, first, _YEAR_FIRST, _YEAR_LAST, _WORDED) for first in orders]
    if not readings[0] or readings[0] != readings[-1]:
        return None
    if any(isinstance(value, str) and len(re.findall(r"\d+", value)) < 2 for value in values):  # Jan 2024
        return None
    return [moment.isoformat(" ").removesuffix(" 00:00:00") for moment in readings[0]]


def paired_readings(
    values: Sequence[Any], levels: Sequence[str], orders: set[bool]
) -> Iterator[tuple[list[dt.datetime], list[dt.datetime]]]:
    """Cells and levels as dates, if both are, for each order of day and month that is left open."""
    patterns = (_YEAR_FIRST, _YEAR_LAST, _WORDED, _COMPACT, _YEAR_MONTH, _MONTH_YEAR, _QUARTER)
    allowed = day_orders(levels)
    for first in orders:
        own = _moments(values, first, *patterns)
        if own and (theirs := _moments(levels, first if first in allowed else not first, *patterns)):
            yield own, theirs


def parse_dates(
    frame: DataFrame, name: str, *, day_first: bool | None = None, option: str = "day_first"
) -> np.ndarray:
    """A column as datetime64[us]; times with a zone become UTC.

    Args:
        day_first: Whether 01/02/2024 is in February. By default the column must show it.
        option: What the message for an ambiguous column calls `day_first`.
    """
    codes, values = distinct(frame, name)
    refuse_missing(frame, name, codes < 0)
    if day_first is None:
        day_first = _day_comes_first(frame, name, codes, values, option)
    parsed = []
    for code, value in enumerate(values):
        try:
            moment = _read_date(value, day_first)
        except (ValueError, OverflowError):
            raise InclusiveVIError(
                f"'{spell(value)}' in {cell(frame, name, first_with(codes, code))} is not a date. "
                "Write it like 2024-01-31."
            ) from None
        parsed.append(moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    if not any(_FOUR_DIGITS.search(spell(value)) for value in values):
        parsed = _in_one_stretch(parsed)
        _refuse_short_year_first(frame, name, values, parsed)
    return np.array(parsed, dtype="datetime64[us]")[codes]


def _in_one_stretch(moments: list[dt.datetime]) -> list[dt.datetime]:
    """Two-digit years turn from 2068 to 1969, which would cut a series from 60 to 75 in two."""
    years = sorted({moment.year for moment in moments})
    gaps = np.diff(years)
    if not len(gaps) or gaps.max() <= years[0] + 100 - years[-1]:
        return moments
    last = years[gaps.argmax()]
    return [moment.replace(year=moment.year - 100) if moment.year > last else moment for moment in moments]


def _refuse_short_year_first(
    frame: DataFrame, name: str, values: list[Any], moments: list[dt.datetime]
) -> None:
    """24-01-31 also reads as 24 January 2031, and sorting by such dates would shuffle the rows."""
    matches = [_YEAR_LAST.fullmatch(str(value)) for value in values]
    year_first = [(int(match[1]), int(match[3]), int(match[4])) for match in matches if match]
    possible = all(1 <= month <= 12 and 1 <= day <= 31 for _, month, day in year_first)
    if all(matches) and possible and _in_order(year_first) and not _in_order(moments):
        raise InclusiveVIError(
            f"'{values[0]}' in {cell(frame, name, 0)} may have the year first, since the rows are in order "
            "only if it has. Write dates like 2024-01-31."
        )


def _in_order(items: list[Any]) -> bool:
    return sorted(items) in (items, items[::-1])


def _day_comes_first(frame: DataFrame, name: str, codes: np.ndarray, values: list[Any], option: str) -> bool:
    orders = day_orders(values)
    for code, value in enumerate(values if len(orders) > 1 else ()):
        if (match := _YEAR_LAST.fullmatch(str(value))) and int(match[1]) != int(match[3]):
            raise InclusiveVIError(
                f"'{match[0]}' in {cell(frame, name, first_with(codes, code))} could have the day or the "
                f"month first. Set {option} to true or false, or write dates like 2024-01-31."
            )
    return True in orders


def _full_year(year: str) -> int:
    return int(year) if len(year) == 4 else dt.datetime.strptime(year, "%y").year


def _read_date(value: Any, day_first: bool) -> dt.datetime:
    from dateutil.parser import parse

    if isinstance(value, dt.datetime):
        return value
    text = spell(value)
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        day, time = dt.datetime(int(match[1]), int(match[2]), int(match[3])), match[4]
    elif match := _YEAR_LAST.fullmatch(text):
        of_month, month = (match[1], match[3]) if day_first else (match[3], match[1])
        day, time = dt.datetime(_full_year(match[4]), int(month), int(of_month)), match[5]
    elif match := _YEAR_MONTH.fullmatch(text):
        return dt.datetime(int(match[1]), int(match[2]), 1)
    elif match := _MONTH_YEAR.fullmatch(text):
        return dt.datetime(int(match[2]), int(match[1]), 1)
    elif match := _QUARTER.fullmatch(text):
        return dt.datetime(int(match[1]), 3 * int(match[2]) - 2, 1)
    elif match := _MONTH_SHORT_YEAR.fullmatch(text):
        return parse(f"1 {match[1]} {_full_year(match[2])}")
    elif _WORDED.fullmatch(text):
        return parse(text, default=dt.datetime(2000, 1, 1), dayfirst=True)
    elif re.fullmatch(r"[12]\d{3}", text):
        return dt.datetime(int(text), 1, 1)
    elif re.fullmatch(r"[1-7]\d{4}(\.\d+)?", text):
        return _SPREADSHEET_EPOCH + dt.timedelta(days=float(text))
    elif re.fullmatch(r"\d{9,10}(\d{3})?", text):
        return dt.datetime.fromtimestamp(int(text) / (1000 if len(text) > 10 else 1), dt.UTC)
    else:
        raise ValueError(text)
    return parse(time.lstrip("T, "), default=day) if time else day
