import datetime as dt

import pandas as pd
import pytest

from inclusive_vi.data.reading.dates import parse_dates
from inclusive_vi.errors import InclusiveVIError

pytestmark = pytest.mark.filterwarnings("error")

DAYS = [dt.datetime(2024, 2, 1), dt.datetime(2024, 3, 25)]


def parsed(cells, **options):
    return parse_dates(pd.DataFrame({"day": cells}), "day", **options).tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%m-%Y",
        "%d %b %Y",
        "%d-%b-%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%a, %d %B %Y",
        "%Y-%b-%d",
        "%Y-%m-%dT00:00:00Z",
        "%Y-%m-%d 01:00+01:00",
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_spellings(spelling):
    assert parsed([day.strftime(spelling) for day in DAYS]) == DAYS


@pytest.mark.parametrize(
    "cells",
    [DAYS, [day.date() for day in DAYS], [20240201, 20240325], [45323, 45376], [1706745600, 1711324800]],
)
def test_cells_that_are_not_text(cells):
    assert parsed(cells) == DAYS


@pytest.mark.parametrize("cell", ["2007-10", "10/2007", "Oct 2007", "Oct-07", "2007M10", "2007Q4"])
def test_months(cell):
    assert parsed([cell]) == [dt.datetime(2007, 10, 1)]


def test_ambiguous_order_needs_the_option():
    cells = ["01/01/2024", "01/02/2024"]
    with pytest.raises(InclusiveVIError, match=r"'01/02/2024' in row 1, column 'day'.*Set day_first"):
        parsed(cells)
    assert parsed(cells, day_first=True)[1] == dt.datetime(2024, 2, 1)
    assert parsed(cells, day_first=False)[1] == dt.datetime(2024, 1, 2)


@pytest.mark.parametrize("cell", ["03/25/2024", "31/02/2024", "soon", "17", None])
def test_bad_dates_are_named(cell):
    with pytest.raises(InclusiveVIError, match="row 1, column 'day'"):
        parsed(["25/03/2024", cell])


@pytest.mark.parametrize("spelling", ["%b-%y", "%d/%m/%y"])
@pytest.mark.parametrize("years", [range(1960, 1976), range(1950, 2021), range(1995, 2005)])
def test_two_digit_years_stay_in_one_stretch(spelling, years):
    days = [dt.datetime(year, 3, 1) for year in years]
    assert parsed([day.strftime(spelling) for day in days], day_first=True) == days


def test_two_digit_years_in_front_are_not_taken_for_days():
    days = pd.date_range("2024-01-01", periods=70)
    with pytest.raises(InclusiveVIError, match=r"'24-01-01' in row 0.*may have the year first"):
        parsed(days.strftime("%y-%m-%d"))
    assert parsed(days.strftime("%d-%m-%y")) == list(days)
