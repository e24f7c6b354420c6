import numpy as np
import pandas as pd
import pytest

import inclusive_vi as ivi
from inclusive_vi.data import Series
from inclusive_vi.data.preprocessing.timeline import later_times

DATES = [f"2024-01-{day:02}" for day in range(8, 24)]
PRICES = np.round(100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (16, 2)).cumsum(0)), 2)


@pytest.fixture
def load(tmp_path):
    def load(change=lambda frame: frame, log_returns=True, **options):
        frame = pd.DataFrame({"date": DATES, "a": PRICES[:, 0], "b": PRICES[:, 1]})
        change(frame).to_csv(tmp_path / "prices.csv", index=False)
        return ivi.Table(tmp_path / "prices.csv", layout=Series(log_returns=log_returns), **options).load()

    return load


def setting(row, column, value):
    return lambda frame: frame.assign(
        **{column: frame[column].astype(object).where(frame.index != row, value)}
    )


def test_prices_in_any_order_become_returns_by_date(load):
    dataset = load(lambda frame: frame.sample(frac=1, random_state=0).assign(ticker="x"))
    assert dataset.train.take()["y"].numpy() == pytest.approx(np.log(PRICES[1:] / PRICES[:-1]).T)
    assert dataset.schema.labels == {"series": ["a", "b"], "dates": DATES[1:]}
    assert dataset.layout.last_prices == list(PRICES[-1])
    assert "Left out 'ticker'" in dataset.notes[0]


def test_levels_stay_as_they_are_and_columns_can_be_chosen(load):
    for options in ({"target": "B"}, {"features": ["b"]}, {"drop": "a"}):
        assert load(log_returns=False, **options).train.take()["y"].tolist() == [list(PRICES[:, 1])]


def test_a_missing_price_hides_the_returns_on_both_sides(load):
    dataset = load(setting(5, "a", None))
    assert dataset.train.take()["y"].isnan().nonzero().tolist() == [[0, 4], [0, 5]]
    assert "2 values" in dataset.notes[0]


def test_years_give_the_order_and_are_not_a_series(load):
    dataset = load(lambda frame: frame.drop(columns="date").assign(year=range(2015, 1999, -1)), False)
    assert dataset.schema.labels == {"series": ["a", "b"], "dates": [str(year) for year in range(2000, 2016)]}
    assert dataset.train.take()["y"][0, 0] == PRICES[-1, 0]


def test_a_long_gap_is_noted(load):
    assert "jump from 2024-01-22 to 2024-06-01" in load(setting(15, "date", "2024-06-01")).notes[0]


def test_only_later_rows_can_be_held_out(load):
    assert load(train_rows=12).schema.labels["dates"] == DATES[1:12]
    with pytest.raises(ivi.InclusiveVIError, match="Sort the table"):
        load(lambda frame: frame[::-1], train_rows=12)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (setting(3, "b", 0), "price 0 in row 5, column 'b'"),
        (setting(3, "a", -2.5), "price -2.5 in row 5, column 'a'"),
        (setting(3, "a", "12x?"), "row 5, column 'a'"),
        (setting(9, "date", DATES[2]), "2024-01-10 in row 11, column 'date' .* also in row 4"),
        (setting(9, "date", None), "row 11, column 'date'"),
        (lambda frame: frame[:6], "column 'a' .* too short: it gives 5 returns"),
        (lambda frame: frame[:1], "column 'a' .* too short"),
        (lambda frame: frame.assign(b=7.8), "column 'b' .* is constant"),
        (lambda frame: frame.assign(paid=DATES), "Both 'date' and 'paid'"),
    ],
)
def test_bad_input_is_named_by_row_or_column(load, change, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        load(change)


@pytest.mark.parametrize(
    ("past", "future"),
    [
        (["2023-11", "2023-12"], ["2024-01", "2024-02"]),
        (["2023-10-31", "2023-11-30", "2023-12-31"], ["2024-01-31", "2024-02-29"]),
        (["2023-04-01", "2023-07-01", "2023-10-01"], ["2024-01-01", "2024-04-01"]),
        (["2024-01-01", "2024-01-29", "2024-02-26"], ["2024-03-25", "2024-04-22"]),
        (["2024-01-05", *DATES[:5]], ["2024-01-15", "2024-01-16"]),
        (DATES[:12], DATES[12:14]),
        (["2024-01-01T22:00:00", "2024-01-01T23:00:00"], ["2024-01-02T00:00:00", "2024-01-02T01:00:00"]),
        (["1990", "1995"], ["2000", "2005"]),
    ],
)
def test_later_dates_keep_the_spacing(past, future):
    assert later_times(past, 2) == future


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo"])
def test_working_days_with_a_time_zone_skip_weekends(zone):
    days = pd.bdate_range("2024-01-08", periods=22, tz=zone)
    dataset = ivi.Table(pd.DataFrame({"a": PRICES[:15, 0]}, index=days[:15]), layout=Series()).load()
    assert dataset.notes == []
    assert pd.to_datetime(later_times(dataset.layout.labels["dates"], 7), utc=True).tolist() == list(
        days[15:]
    )
