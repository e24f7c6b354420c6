"""Ids and dates as groups, categories and predictors, from a DataFrame and from its files."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset, new_batches
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning
from inclusive_vi.models import Formula

DAY_SPELLINGS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%m/%d/%y",
    "%d %b %Y",
    "%B %d, %Y",
]
TRAPS = [
    "1.1",
    "1.10",
    "1.100",
    "7",
    "07",
    "007",
    "1e3",
    "1000",
    "1E3",
    "12345678901234567",
    "12345678901234568",
]


def forms(table, folder, **csv):
    table.to_csv(folder / "t.csv", index=False, **csv)
    table.to_excel(folder / "t.xlsx", index=False)
    table.to_parquet(folder / "t.parquet")
    return [table, folder / "t.csv", folder / "t.xlsx", folder / "t.parquet"]


def repeated(cells):
    cells = pd.concat([pd.Series(cells)] * 2, ignore_index=True)
    return pd.DataFrame({"g": cells, "y": np.arange(len(cells)) / 4})


def layout_of(cells, formula="y ~ 1 + (1 | g)"):
    return as_dataset(repeated(cells), Formula(formula)).layout


def tensors(layout, new, chunk_rows=100):
    batches = [batch for _, batch in new_batches(new, layout, chunk_rows)]
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def group_of(layout, cell):
    batch = tensors(layout, pd.DataFrame({"g": [cell]}))
    return None if "new g" in batch else layout.labels["group g"][batch["group g"][0]]


def assert_alike(sources, count):
    """Each way of using the column gives `count` levels, and the same tensors from every source under every fit."""
    for formula, options, key in [
        ("y ~ 1 + (1 | g)", {}, "group g"),
        ("y ~ 0 + C(g)", {}, "x"),
        (None, {"target": "y", "groups": "g"}, "g"),
    ]:
        fits = [as_dataset(ivi.Table(each, **options), formula and Formula(formula)) for each in sources]
        assert len(fits[0].schema.labels[key]) == count
        for fit, other in zip(fits, sources[1:] + sources[:1], strict=True):
            assert fit.schema == fits[0].schema
            torch.testing.assert_close(fit.train.take(), fits[0].train.take())
            torch.testing.assert_close(tensors(fit.layout, other, count), fits[0].train.take())


def several(cells):
    return st.lists(cells, min_size=2, max_size=4, unique=True)


DAYS = several(st.dates(dt.date(1990, 1, 1), dt.date(2030, 1, 1))).map(
    lambda days: [dt.date(1989, 1, 31), *days]
)
COLUMNS = {
    "text ids": several(st.sampled_from(TRAPS)),
    "whole numbers": several(st.integers(-9, 10**14)),
    "floats": several(st.integers(0, 40).map(lambda tenths: tenths / 10)),
    "dates": DAYS,
    "timestamps": DAYS.map(pd.to_datetime),
    "times": DAYS.map(lambda days: pd.to_datetime(days) + pd.to_timedelta(np.arange(len(days)) * 90.5, "s")),
    "packed dates": DAYS.map(lambda days: [int(f"{day:%Y%m%d}") for day in days]),
    "spelled dates": st.builds(
        lambda days, form: [day.strftime(form) for day in days], DAYS, st.sampled_from(DAY_SPELLINGS)
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", COLUMNS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_table_and_its_files_have_the_same_levels(kind, data, tmp_path_factory):
    cells = data.draw(COLUMNS[kind])
    assert_alike(forms(repeated(cells), tmp_path_factory.mktemp("forms")), len(cells))


def test_ids_that_are_equal_as_numbers_stay_apart_in_every_file(tmp_path):
    assert_alike(forms(repeated(TRAPS), tmp_path), len(TRAPS))


@pytest.mark.parametrize("spelling", DAY_SPELLINGS)
def test_a_day_is_one_group_in_any_spelling_and_alone(spelling):
    days = pd.to_datetime(["2024-01-31", "2024-01-02", "2024-02-01"])
    layout = layout_of(days.strftime(spelling))
    assert layout.labels["group g"] == ["2024-01-02", "2024-01-31", "2024-02-01"]
    for day in days:
        for cell in (day, day.date(), day.strftime(spelling), int(f"{day:%Y%m%d}")):
            assert group_of(layout, cell) == f"{day:%Y-%m-%d}"


@pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")
def test_predictions_are_the_same_from_every_file(tmp_path):
    day = np.repeat(np.arange(3), 8)
    table = pd.DataFrame(
        {"day": pd.date_range("2024-03-12", periods=3)[day], "y": 9.0 * day + np.sin(range(24))}
    )
    sources = forms(table, tmp_path, date_format="%d/%m/%Y")
    fit = ivi.fit(Formula("y ~ 0 + C(day)"), sources[1], compile=False, max_steps=20, correction="none")
    first, *others = (fit.predict(source) for source in sources)
    assert first["mean"].to_numpy() == pytest.approx(9.0 * day, abs=1)
    assert all(first.equals(other) for other in others)


@pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")
@pytest.mark.parametrize(
    ("known", "cell", "level"),
    [
        (["1.1", "1.2"], "1.10", None),
        (["7", "8"], "007", None),
        ([10**17 + 1, 5], 10**17 + 2, None),
        ([10**17 + 1, 5], str(10**17 + 1), str(10**17 + 1)),
        (["007", "008"], 7, "007"),
        ([7, 8], "007", "7"),
        ([0.5, 1.0], "0.50", "0.5"),
        (np.float32([1.1, 1.2]), "1.1", "1.1"),
        (["7", "x"], "7.0", "7"),
        (["Bern", "Basel"], "BERN", "Bern"),
        (["1.2.10", "1.3.10"], "1.02.10", None),
        (["01/02/2024", "01/03/2024"], "02/01/2024", None),
        ([20240131, 20240201], dt.date(2024, 2, 1), "20240201"),
    ],
)
def test_which_group_a_new_cell_is_in(known, cell, level):
    assert group_of(layout_of(known), cell) == level


@pytest.mark.parametrize(
    ("known", "cell", "message"),
    [
        (["1.1", "1.10"], 1.1, "could be any of '1.1', '1.10'"),
        (["1", "2"], 1.2345678901234567e17, "lost its last digits"),
        (["1", "2"], "1.23457E+17", "lost its last digits"),
        (pd.to_datetime(["2024-01-02", "2024-02-01"]), "01/02/2024", "day or the month first"),
        (["01/02/2024", "01/03/2024"], dt.date(2024, 2, 1), "day or the month first"),
    ],
)
def test_a_cell_that_could_be_two_groups_is_refused(known, cell, message):
    with pytest.raises(InclusiveVIError, match=message):
        group_of(layout_of(known), cell)


def test_a_layout_stored_without_conventions_finds_its_levels():
    def as_stored(levels):
        layout = layout_of(["a", "b"])
        layout.conventions, layout.labels["group g"] = {}, levels
        layout.group_levels, layout.known_groups = {"g": levels}, {"g": [[level] for level in levels]}
        return layout

    midnights = ["2024-03-01 00:00:00", "2024-03-02 00:00:00"]
    for cell in (pd.Timestamp("2024-03-02"), "2024-03-02", "02.03.2024"):
        assert group_of(as_stored(midnights), cell) == midnights[1]
    assert group_of(as_stored(["31.01.2024", "01.02.2024"]), "01.02.2024") == "01.02.2024"
    assert group_of(as_stored(["7", "8"]), "008") == "8"
    with pytest.warns(InclusiveVIWarning, match="not in the training rows: '1.10'"):
        assert group_of(as_stored(["1.1", "1.2"]), "1.10") is None
    doses = layout_of([0.5, 1.0], "y ~ C(g)")
    doses.conventions = {}
    assert tensors(doses, {"g": ["1.00", "0.50"]})["x"][:, 1].tolist() == [1, 0]


def test_where_takes_ids_as_text_and_dates_in_any_spelling(tmp_path):
    (tmp_path / "t.csv").write_text("plot,day,y\n1.1,31.01.2024,1\n1.10,01.02.2024,2\n1.10,31.01.2024,4\n")

    def kept(**where):
        return ivi.Table(tmp_path / "t.csv", target="y", standardise_target=False, where=where).load()

    assert kept(plot="1.10").schema.labels["y"] == ["2", "4"]
    assert kept(day=dt.date(2024, 1, 31)).schema.labels["y"] == ["1", "4"]
    with pytest.raises(InclusiveVIError, match="Put it in quotes"):
        kept(plot=1.1)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("when", "%Y%m%d"), ("when", "%Y%m%d%H%M"), ("month", "%Y%m"), ("date", "%d%m%Y"), ("date", "%d%m%y"),
     ("date", "%y%m%d"), ("when", "%d.%m.%Y"), ("when", "%Y-%m-%d")],
)  # fmt: skip
def test_dates_are_never_a_predictor_by_their_digits(name, spelling, tmp_path):
    cells = pd.date_range("2021-11-03", periods=30, freq="5D").strftime(spelling)
    table = pd.DataFrame({name: cells, "y": np.sin(range(30))})
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (table, tmp_path / "t.csv", pd.read_csv(tmp_path / "t.csv")):
        with pytest.raises(InclusiveVIError, match="holds dates"):
            as_dataset(source, Formula(f"y ~ scale({name})"))
        assert ivi.Table(source, target="y").load().schema.labels["x"] == []


def test_day_numbers_and_comparisons_of_dates_are_predictors():
    table = pd.DataFrame(
        {"date": [45290, 45291, 45292], "day": [20231230, 20231231, 20240101], "y": [0.5, 1, 3]}
    )
    x = as_dataset(table, Formula("y ~ 0 + date + I(day >= 20240101)")).train.take()["x"]
    assert x.tolist() == [[45290, 0], [45291, 0], [45292, 1]]


def test_an_ordinal_outcome_takes_no_order_from_an_unordered_category():
    def classes(cells, **options):
        table = pd.DataFrame({"y": pd.Categorical(cells, **options), "x": [1.0, 2, 4]})
        return as_dataset(table, Formula("y ~ x", likelihood="ordinal")).schema.labels["y"]

    words = ["low", "medium ", "high"]
    with pytest.raises(InclusiveVIError, match="order is not known"):
        classes(words)
    assert classes(words, categories=words, ordered=True) == ["low", "medium", "high"]
    assert classes(["10", "9", "11+"]) == ["9", "10", "11+"]
