import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.preprocessing import StandardScaler

from inclusive_vi.component import describe, rebuild
from inclusive_vi.data import Table
from inclusive_vi.data.reading import limits
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning

pytestmark = pytest.mark.filterwarnings("error")


def load(columns, **options):
    return Table(pd.DataFrame(columns), **options).load()


def from_text(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return Table(tmp_path / "table.csv", **options).load()


@pytest.mark.parametrize(
    ("zero", "one"),
    [
        ("no", "yes"),
        ("FALSE", "TRUE"),
        ("N", "Y"),
        ("nein", "ja"),
        ("1", "2"),
        ("-1", "1"),
        ("0.0", "1.0"),
        ("benign", "malignant"),
        ("not fraud", "fraud"),
        ("None", "Mild"),
        ("-", "+"),
    ],
)
def test_two_class_targets(tmp_path, zero, one):
    dataset = from_text(tmp_path, f"a,y\n1,{one}\n2,{zero}\n3,{zero}\n4,{one}\n", target="y")
    assert dataset.train.take()["y"].tolist() == [1, 0, 0, 1]
    assert f"'{one.removesuffix('.0')}' is class 1".lower() in dataset.notes[-1].lower()


def test_classes_in_mixed_case_are_one():
    assert load({"y": ["Yes", "no", "YES", "No"]}, target="y").train.take()["y"].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(("values", "positive"), [(["a", "b"], "A"), ([1, 2], 1), (["no", "yes"], False)])
def test_choosing_the_positive_class(values, positive):
    assert load({"y": values}, target="y", positive=positive).train.take()["y"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["yes", "no", "yes", "no", "yse"], {}, "3 different words.*'yse', is in row 4"),
        (["yes", "yes"], {}, "needs two classes"),
        (["yes", "no"], {"positive": "maybe"}, "data.positive is 'maybe'"),
        (["1.5", "2", "high", "3"], {}, "'high' in row 2, column 'y'"),
        (["yes", "no", "maybe"], {"train_rows": 2}, "'maybe' in row 2.*neither"),
        ([1, 2, 3], {"features": ["y"]}, "is the target"),
    ],
)
def test_bad_targets(values, options, message):
    with pytest.raises(InclusiveVIError, match=message):
        load({"y": values}, target="y", **options)


def test_numeric_target_keeps_its_units():
    dataset = load({"y": [1.0, 2.0, 6.0]}, target="y")
    assert dataset.train.take()["y"].tolist() == [1, 2, 6]
    assert "y" not in dataset.schema.labels


def test_scaling_is_fitted_on_training_rows_only():
    values = np.random.default_rng(0).normal(1e6, [1, 50, 3], (90_000, 3))
    values += np.linspace(0, 100, 90_000)[:, None]  # a drift, so that chunks have different means
    dataset = load(values, target=-1, train_rows=80_000, standardise_target=True)
    expected = StandardScaler().fit(values[:80_000]).transform(values)
    for rows, wanted in ((dataset.train, expected[:80_000]), (dataset.test, expected[80_000:])):
        np.testing.assert_allclose(np.column_stack(list(rows.take().values())), wanted, atol=1e-6)


def test_coefficients_in_original_units():
    features = np.random.default_rng(1).normal([10, -3], [5, 0.1], (30, 2))
    dataset = load(np.column_stack([features, 7 + features @ [2, -40]]), target=2, standardise_target=True)
    batch = dataset.train.take()
    fitted = torch.linalg.lstsq(torch.nn.functional.pad(batch["x"], (1, 0), value=1), batch["y"]).solution
    slopes, intercept = dataset.layout.original_coefficients(fitted[1:], fitted[0])
    np.testing.assert_allclose([*slopes, intercept], [2, -40, 7])


def test_text_becomes_categories_and_truth_words_numbers():
    columns = {
        "colour": ["red", "blue", "None", "red"],
        "smokes": ["yes", "no", "No", "YES"],
        "stage": [10, 2, 2, 1],
    }
    dataset = load(columns, categorical="stage", standardise=False)
    assert dataset.schema.labels["x"] == ["colour=None", "colour=red", "smokes", "stage=2", "stage=10"]
    assert dataset.train.take()["x"].tolist() == [
        [0, 1, 1, 0, 1],
        [0, 0, 0, 1, 0],
        [1, 0, 0, 1, 0],
        [0, 1, 1, 0, 0],
    ]
    assert "compared with 'blue'" in dataset.notes[0]


def test_categories_differing_only_in_case_are_reported():
    assert "'Male', 'male' count as different" in load({"sex": ["Male", "male", "F", "F"]}).notes[0]


def test_unseen_category_is_reported_and_averaged():
    with pytest.warns(InclusiveVIWarning, match="'colour'.*not in the training rows: 'green'"):
        dataset = load(
            {"colour": ["red", "red", "red", "blue", "green", "RED"]}, train_rows=4, standardise=False
        )
    assert dataset.test.take()["x"].tolist() == [[0.75], [1]]


@pytest.mark.parametrize("cells", [["1", "2", "two", "4"], [f"{mass} kg" for mass in range(30)]])
def test_numbers_with_words_are_not_categories(cells):
    with pytest.raises(InclusiveVIError, match=r"'(two|0 kg)' in row [20], column 'mass'"):
        load({"mass": cells})


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("id", range(30), "id"),
        ("Patient ID", range(130, 100, -1), "id"),
        ("storeId", [1, 2, 3] * 10, "id"),
        ("case_no", range(1, 31), "id"),
        ("name", [f"person {row}" for row in range(30)], "id"),
        ("seen", pd.date_range("2024-01-01", periods=30), "date"),
        ("seen", ["01/02/2024", "03/04/2024"] * 15, "date"),
        ("seen", ["3 Feb 2024", "March 4, 2024"] * 15, "date"),
        ("visit_date", range(20240101, 20240131), "date"),
        ("remarks", [None] * 30, "empty"),
    ],
)
def test_ids_and_dates_are_left_out_with_a_note(name, values, kind):
    dataset = load({name: values, "a": np.linspace(0, 1, 30)})
    assert dataset.schema.labels["x"] == ["a"]
    assert f"1 {kind} column: '{name}'" in dataset.notes[0]


def test_numbers_are_not_mistaken_for_ids():
    generator = np.random.default_rng(2)
    columns = {
        "dose": np.arange(1, 31),
        "age": generator.choice(np.arange(20, 90), 30, replace=False),
        "index": generator.random(30),
        "paid": generator.choice(10_000, 30, replace=False),
        "room_number": [1, 2, 3] * 10,
        "days_since_date": [1, 5, 9] * 10,
        "seen": [45_300, 45_310, 45_400] * 10,
    }
    dataset = load(columns)
    assert dataset.schema.labels["x"] == list(columns)
    assert "'dose' as numbers, which count like ids" in dataset.notes[0]
    assert "'seen' as numbers, which may be a spreadsheet's dates" in dataset.notes[1]


def test_choosing_columns():
    columns = {"id": [1, 2, 4], "A": [1, 2, 3], "b b": [3, 1, 2], "c": [0, 5, 1]}
    assert load(columns, features=["B_b", "id"]).schema.labels["x"] == ["b b", "id"]
    assert load(columns, drop="a", id="c").schema.labels["x"] == ["b b"]


def test_constant_columns_are_dropped_with_a_note():
    columns = {"a": [1, 2, 3], "zero": [0, 0, 0], "site": ["x"] * 3, "rounded": [0.3, 0.1 + 0.2, 0.3]}
    dataset = load(columns)
    assert dataset.schema.labels["x"] == ["a"]
    assert dataset.notes == ["Dropped 3 constant columns: 'zero', 'site', 'rounded'."]


def test_images():
    images = np.array([[[0, 255], [127, 128]], [[0, 0], [200, 51]]], dtype=np.uint8)
    binary = Table(images, binarise=127, keep_constant=True).load().train.take()
    assert list(binary) == ["x"]
    assert binary["x"].tolist() == [[0, 1, 0, 1], [0, 0, 1, 0]]
    assert Table(images, divide_by=255).load().train.take()["x"][1].tolist() == [0, 200 / 255, 0.2]


HOLES = "a,b,colour,y\n1,10,red,0\n2,NA,blue,1\n,30,,1\n6,50,red,\n3,20,red,1\n5,60,blue,0\n"


def test_missing_cells_are_refused_by_row_and_column(tmp_path):
    with pytest.raises(InclusiveVIError, match=r"row 4, column 'a' .*data\.missing"):
        from_text(tmp_path, HOLES, target="y")


def test_dropping_is_counted(tmp_path):
    dataset = from_text(tmp_path, HOLES, target="y", missing="drop")
    assert dataset.layout.feature_centre[:2].tolist() == [3, 30]
    assert dataset.train.take()["y"].tolist() == [0, 1, 0]
    assert "Dropped 3 rows with missing cells (training rows)." in dataset.notes


def test_imputing_is_counted_and_never_invents_a_target(tmp_path):
    dataset = from_text(tmp_path, HOLES, target="y", missing="impute", standardise=False)
    assert dataset.train.take()["x"][1:3].tolist() == [[2, 30, 0], [2.75, 30, 0.5]]
    assert "Dropped 1 row " in dataset.notes[-2]
    assert "Imputed 3 missing cells of 'a', 'b', 'colour'" in dataset.notes[-1]


def test_own_marks_for_missing_cells(tmp_path):
    text = "a,region\n1,NA\n-999,EU\n3,EU\n4,unknown\n"
    dataset = from_text(tmp_path, text, missing_values=[-999, "Unknown"], missing="drop", standardise=False)
    assert dataset.schema.labels["x"] == ["a", "region=NA"]
    assert dataset.train.take()["x"].tolist() == [[1, 1], [3, 0]]


def test_groups_are_codes_and_held_out_levels_get_their_own():
    dataset = load(
        {"School": ["b", "a", "b", "c"], "y": [1.0, 2, 4, 8]}, target="y", groups="school", train_rows=3
    )
    assert dataset.schema.labels["school"] == ["a", "b", "c"]
    assert dataset.schema.shapes["x"] == (0,)
    assert dataset.train.take()["school"].dtype == torch.int64
    assert (dataset.train.take()["school"].tolist(), dataset.test.take()["school"].tolist()) == (
        [1, 0, 1],
        [2],
    )


def test_limits_on_categories(monkeypatch):
    with pytest.raises(InclusiveVIError, match=r"'town' has 1,001 categories.*data\.groups"):
        load({"town": [f"town {number}" for number in range(1001)] * 2})
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(InclusiveVIError, match=r"categories as columns.*40 rows of 9 columns"):
        load({"town": list("abcdefghij") * 4})


def test_layout_survives_a_checkpoint():
    frame = pd.DataFrame(
        {"id": [1, 2, 3], "a": [1, None, 4], "c": list("uvu"), "g": [7, 8, 7], "y": [1, 2, 5]}
    )
    dataset = Table(frame, target="y", groups=["g"], missing="impute", standardise_target=True).load()
    buffer = io.BytesIO()
    torch.save([describe(dataset.layout), dataset.layout.state_dict()], buffer)
    description, state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    layout = rebuild(description)
    layout.load_state_dict(state)
    torch.testing.assert_close(layout.transform(frame), dataset.train.take(), rtol=0, atol=0)
    assert list(layout.identify(frame)) == ["id"]


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("a,y\n1.5,0\nNA,1\n-999.0,1\n2.5,1\n", ["NA", -999]),
        ("a;y\n1,5;0\nx;1\n-99,9;1\n2,5;1\n", ["x", -99.9]),
        ("a,y\n1.5,0\n-99,1\n-999,1\n2.5,1\n", "-999,-99"),
        ("a,y\n1.5,0\n-99,1\n-999,1\n2.5,1\n", {-999, -99}),
    ],
)
def test_a_missing_code_is_never_a_measurement(tmp_path, text, codes):
    dataset = from_text(tmp_path, text, target="y", missing_values=codes, missing="drop", standardise=False)
    assert dataset.train.take()["x"].tolist() == [[1.5], [2.5]]


def test_missing_codes_match_single_precision_but_not_false_or_padded_labels():
    columns = {"a": np.float32([1, -99.9, 2]), "b": [True, True, False], "c": ["00", "x", "x"]}
    dataset = load(columns, missing_values=[-99.9, 0], missing="drop", standardise=False)
    assert dataset.train.take()["x"].tolist() == [[1, 1, 0], [2, 0, 1]]


def test_a_first_row_of_missing_words_is_not_a_row_of_units(tmp_path):
    text = "a,b,y\nunknown,none,no\n1,2,yes\n2,3,no\n4,3,no\n"
    dataset = from_text(tmp_path, text, target="y", missing_values=["unknown", "none"], missing="impute")
    assert dataset.train.count == 4


def test_a_lone_no_among_typed_numbers_is_a_stray_word():
    with pytest.raises(InclusiveVIError, match="'no' in row 1, column 'income'"):
        load({"income": [52000, "no", 31000]})
    assert load({"a": [1, "no", 0, "yes"]}, standardise=False).train.take()["x"][:, 0].tolist() == [
        1,
        0,
        0,
        1,
    ]


def test_arrow_text_is_tidied_like_any_other():
    colours = pd.array(["red ", "red", "green", "NA"], "string[pyarrow]").astype("large_string[pyarrow]")
    dataset = load({"colour": colours}, missing="drop")
    assert (dataset.layout.labels["x"], dataset.train.count) == (["colour=red"], 3)


def test_options_that_cannot_work_are_named():
    columns = {"a": [1.5, 2, 3], "g": ["u", "v", "u"]}
    assert load(columns, positive="u").notes[-1] == "data.positive is not used, as there is no data.target."
    for options, message in [
        ({"target": "g", "groups": "g"}, "cannot be in data.groups"),
        ({"where": "a > 1"}, "data.where maps columns"),
        ({"test_fraction": None}, "data.test_fraction must be"),
    ]:
        with pytest.raises(InclusiveVIError, match=message):
            load(columns, **options)


def test_a_stored_layout_drops_the_rows_that_the_fit_did():
    frame = pd.DataFrame({"a": [1.5, None, 3.0], "y": [0.5, 1.0, 2.0]})
    fitted = Table(frame, target="y", missing="drop").load().layout
    stored = rebuild(describe(fitted))
    stored.load_state_dict(fitted.state_dict())
    assert stored.admit(frame)[0].index.tolist() == [0, 2]
