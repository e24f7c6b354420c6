"""The order of a table's rows in time, and the dates that come after them."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from inclusive_vi.data.reading.columns import cell, fold, is_numeric, numbers
from inclusive_vi.data.reading.dates import has_date_name, looks_like_dates, parse_dates
from inclusive_vi.data.reading.spelling import spell
from inclusive_vi.errors import InclusiveVIError

if TYPE_CHECKING:
    from pandas import DataFrame

_TIME_NAME = re.compile(r"t|time|step|period|year|quarter|month|week|day")
_MONTH = re.compile(r"\d{4}-\d\d")
_WORKING_WEEKS = ("1111100", "1111001")  # from Monday; east of Greenwich, a week begins on Sunday in UTC


def find_time_column(frame: DataFrame) -> str | None:
    found = [name for name in frame.columns if looks_like_dates(frame, name)]
    found = found or [
        name for name in frame.columns if has_date_name(name) or _TIME_NAME.fullmatch(fold(name))
    ]
    if len(found) > 1:
        raise InclusiveVIError(
            f"Both '{found[0]}' and '{found[1]}' could give the time of a row. Name one as the layout's date."
        )
    return found[0] if found else None


def read_times(
    frame: DataFrame, name: str, day_first: bool | None, series: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """The positions of the rows from earliest to latest, series by series, and their times in that order, as text."""
    if is_numeric(frame, name) and not looks_like_dates(frame, name) and not _is_compact_date(frame, name):
        times = numbers(frame, name)
        labels = np.array([spell(time) for time in times.tolist()])
    else:
        times = parse_dates(frame, name, day_first=day_first, option="the layout's day_first")
        monthly = all(_MONTH.fullmatch(str(value)) for value in frame[name].tolist())
        units = ("M",) if monthly else ("D", "s", "us")
        labels = times.astype(
            f"datetime64[{next(u for u in units if (times.astype(f'M8[{u}]') == times).all())}]"
        )
    series = np.zeros(len(times)) if series is None else series
    order = np.lexsort((times, series))
    if len(
        repeats := np.flatnonzero((times[order][1:] == times[order][:-1]) & (np.diff(series[order]) == 0))
    ):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise InclusiveVIError(
            f"The date {labels[second]} in {cell(frame, name, int(second))} is also in row "
            f"{frame.index[first]}. Give each date one row in each series. For a long table, data.where picks "
            "one series, and the layout Sequences takes many."
        )
    return order, labels[order].astype(str).tolist()


def _is_compact_date(frame: DataFrame, name: str) -> bool:
    return bool(frame[name].between(18_000_101, 21_991_231).all())


def _as_times(labels: list[str]) -> np.ndarray:
    try:
        return np.array(labels, dtype=np.float64)
    except ValueError:
        return np.array(labels, dtype="datetime64")


def comes_after(label: str, other: str) -> bool:
    later, earlier = _as_times([label, other])
    return bool(later > earlier)


def describe_gap(labels: list[str]) -> list[str]:
    """A note if some rows are much further apart than most. Weekends and holidays are not."""
    times = _as_times(labels)
    gaps = np.diff(times).astype(np.float64)
    if gaps.max() <= (7.0 if _is_daily(times) else 1.6) * np.median(gaps):
        return []
    at = int(gaps.argmax())
    return [
        f"The dates jump from {labels[at]} to {labels[at + 1]}, but each row counts as one step. Add rows "
        "with empty cells for the steps that were not observed."
    ]


def later_times(labels: list[str], count: int) -> list[str]:
    """The next times at the usual spacing. Weekends are skipped if the past has none."""
    times, ahead = _as_times(labels[-400:]), np.arange(1, count + 1)
    if times.dtype.kind == "f":
        return [spell(round(time, 9)) for time in (times[-1] + _usual_gap(times) * ahead).tolist()]
    if times.dtype == np.dtype("M8[D]"):
        months = times.astype("M8[M]")
        if _usual_gap(times).astype(int) >= 28 and np.diff(months).astype(int).min() > 0:
            later = months[-1] + _usual_gap(months) * ahead
            ends = (later + 1).astype("M8[D]") - 1
            day = (times - months.astype("M8[D]"))[-12:].max()
            if day.astype(int) >= 28 or _usual_gap(times).astype(int) > 28:
                return np.minimum(later.astype("M8[D]") + day, ends).astype(str).tolist()
    if _is_daily(times) and len(times) > 5:
        days = times.astype("M8[D]")
        for week in _WORKING_WEEKS[: 1 if days.dtype == times.dtype else 2]:
            if np.is_busday(days, week).all():
                later = np.busday_offset(days[-1], ahead, weekmask=week)
                return (later + (times[-1] - days[-1])).astype(str).tolist()
    return (times[-1] + _usual_gap(times) * ahead).astype(str).tolist()


def _is_daily(times: np.ndarray) -> bool:
    has_days = times.dtype.kind == "M" and times.dtype != np.dtype("M8[M]")
    return has_days and bool(_usual_gap(times) == np.timedelta64(1, "D"))


def _usual_gap(times: np.ndarray) -> np.ndarray:
    gaps = np.sort(np.diff(times))
    return gaps[(len(gaps) - 1) // 2]
