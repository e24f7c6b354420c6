import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

from inclusive_vi.data import Table
from inclusive_vi.data.convert import as_dataset, new_batches
from inclusive_vi.errors import InclusiveVIError, InclusiveVIWarning

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {
        "id": ["007", "008", "9", "10", "11"],
        "age": [30.5, 41, 52, 28, 60],
        "ward": ["A", "1", "B", "01", "1"],
        "dose": [1, 3, 2, 5, 8],
        "sick": ["yes", "no", "no", "yes", "no"],
    }
)


@pytest.fixture(scope="module")
def fitted():
    return Table(FRAME, target="sick", categorical="ward").load()


def gathered(data, layout, chunk_rows=2, options=None):
    ids, batches = zip(*new_batches(data, layout, chunk_rows, options), strict=True)
    assert [len(frame) for frame in ids] == [len(batch["x"]) for batch in batches]
    assert max(map(len, ids)) <= chunk_rows
    return pd.concat(ids), {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def test_mapping_is_used_as_given():
    batch = as_dataset(
        {"y": [0.1, np.nan], "code": np.array([1, 0], np.uint8), "t": torch.ones(2, 3)}
    ).train.take()
    assert batch["y"][0].item() == 0.1 and batch["y"][1].isnan()
    assert (batch["code"].dtype, batch["t"].shape) == (torch.int64, (2, 3))


def test_arrays_are_used_as_given():
    x = np.arange(6).reshape(3, 2)[::-1]
    batch = as_dataset((x, np.array([[1], [0], [1]]))).train.take()
    torch.testing.assert_close(
        batch, {"x": torch.tensor(x.copy()).double(), "y": torch.tensor([1, 0, 1.0]).double()}
    )
    assert as_dataset(x).schema.shapes == {"x": (2,)}
    assert as_dataset(None).train.count == 0


def test_frames_are_preprocessed(fitted):
    assert as_dataset(fitted) is fitted
    assert as_dataset(FRAME[["id", "age"]]).schema.labels == {"x": ["age"]}
    pair = as_dataset((FRAME[["age"]], FRAME["sick"]))
    assert pair.schema.labels == {"x": ["age"], "y": ["no", "yes"]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros(3), r"shape \(rows, features\)"),
        ({"x": [[1], [2, 3]]}, "'x' .* not a rectangular array"),
        ({"x": ["a", "b"]}, "holds text"),
        ((np.zeros((3, 2)), np.zeros(2)), "one entry per row"),
        ((FRAME, [1, 2]), "x has 5 rows"),
        (3, "Cannot use"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(InclusiveVIError, match=message):
        as_dataset(data)


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet", "xlsx", "frame", "mapping"])
@pytest.mark.parametrize("chunk_rows", [1, 2, 100])
def test_new_rows_are_matched_by_name(tmp_path, fitted, kind, chunk_rows):
    new = FRAME.iloc[:, ::-1].rename(columns=str.title).assign(extra="anything")
    data = {"frame": new, "mapping": new.to_dict("list")}.get(kind, tmp_path / f"new.{kind}")
    if writer := {
        "csv": new.to_csv,
        "csv.gz": new.to_csv,
        "parquet": new.to_parquet,
        "xlsx": new.to_excel,
    }.get(kind):
        writer(data)
    ids, batch = gathered(data, fitted.layout, chunk_rows)
    assert ids.to_dict("list") == {"Id": FRAME["id"].tolist()}
    torch.testing.assert_close(batch, fitted.train.take())


def test_missing_columns_are_all_named(fitted):
    with pytest.raises(InclusiveVIError, match="No columns 'age', 'dose'"):
        gathered(FRAME.drop(columns=["age", "dose"]), fitted.layout)


def test_a_column_does_not_stand_in_for_its_other_case():
    frame = pd.DataFrame({"t": [1, 2, 3], "T": [5, 3, 4]})
    with pytest.raises(InclusiveVIError, match="No column 'T'"):
        gathered(frame[["t"]], Table(frame).load().layout)
    assert "y" not in gathered(frame[["t"]], Table(frame, target="T").load().layout)[1]


def test_the_target_is_optional(fitted):
    assert list(gathered(FRAME.drop(columns="sick"), fitted.layout)[1]) == ["x"]
    assert list(gathered(FRAME.assign(sick=None), fitted.layout)[1]) == ["x"]
    batch = gathered(FRAME.assign(sick=[True, None, None, None, 0]), fitted.layout)[1]
    assert batch["y"].nan_to_num(9).tolist() == [1, 9, 9, 9, 0]


def test_new_rows_are_never_dropped_for_missing_cells():
    layout = Table(FRAME, features=["dose"], missing="drop").load().layout
    new = pd.DataFrame({"dose": [1, None, 2, None]})
    with pytest.raises(InclusiveVIError, match=r"row 1, column 'dose'.*'impute'"):
        gathered(new, layout)
    with pytest.warns(InclusiveVIWarning, match="Imputed 2 missing cells"):
        assert gathered(new, layout, options=Table(missing="impute"))[1]["x"][1::2].tolist() == [[0], [0]]
    assert layout.missing == "drop"


def test_rows_left_out_are_reported(tmp_path, fitted):
    (tmp_path / "new.csv").write_text("key,age,ward,dose\n1,30,A,1\n\n\n\n2,40,B,2\n3,50,A,3\n")
    with pytest.warns(InclusiveVIWarning) as caught:
        ids, _ = gathered(Table(tmp_path / "new.csv", id="key", where={"ward": "A"}), fitted.layout)
    assert ids["key"].tolist() == ["1", "3"]
    assert ["3 blank rows" in str(caught[0].message), "1 of 3 new rows" in str(caught[1].message)] == [
        True,
        True,
    ]


@pytest.mark.parametrize("chunk_rows", [1, 1000, 8000])
@pytest.mark.parametrize("spoilt", ["1,2,3", "1,2,3,4", "1,2,,4", "1,much"])
def test_a_late_bad_row_is_named_wherever_a_chunk_starts(tmp_path, monkeypatch, chunk_rows, spoilt):
    monkeypatch.setattr("inclusive_vi.data.reading.delimited._SAMPLE_BYTES", 16)
    rows = 8 if chunk_rows == 1 else 8000
    (tmp_path / "new.csv").write_text("a,b\n" + "1,2\n" * rows + spoilt + "\n1,2\n")
    with pytest.raises(InclusiveVIError, match=f"[Rr]ow {rows + 2}"):
        gathered(tmp_path / "new.csv", None, chunk_rows)


def test_unseen_group_is_refused():
    layout = Table(FRAME, groups="ward", features="age").load().layout
    with pytest.raises(InclusiveVIError, match=r"'Z' in row 0, column 'ward'.*not a group"):
        gathered(FRAME.assign(ward="Z"), layout)


def test_arrays_go_by_position(tmp_path):
    values = np.array([[1.0, 0, 5, 1], [2, 0, 3, 0], [4, 0, 4, 1]])
    dataset = Table(pd.DataFrame(values, columns=["a", "constant", "b", "sick"]), target="sick").load()
    np.save(tmp_path / "new.npy", values[:, :3])
    for new in (values, tmp_path / "new.npy", torch.tensor(values[:, [0, 2]]), {"x": values[:, :3]}):
        torch.testing.assert_close(gathered(new, dataset.layout)[1]["x"], dataset.train.take()["x"])
    torch.testing.assert_close(
        gathered((values[:, :3], values[:, 3]), dataset.layout)[1], dataset.train.take()
    )
    with pytest.raises(InclusiveVIError, match="no names, and the fit used 2: 'a', 'b'"):
        gathered(values[:, :1], dataset.layout)


def test_without_a_layout_values_are_as_given():
    ids, batch = gathered(FRAME[["id", "age", "dose"]].assign(y=2.5), None)
    assert (list(ids), batch["x"][0].tolist(), batch["y"][0].item()) == (["id"], [30.5, 1], 2.5)
    assert gathered({"x": [[1.0], [2], [3]], "g": [0, 1, 0]}, None)[1]["g"].tolist() == [0, 1, 0]


def test_parquet_index_is_the_id(tmp_path):
    frame = FRAME[["age"]].set_index(pd.RangeIndex(10, 20, 2, name="visit"))
    frame.to_parquet(tmp_path / "new.parquet")
    ids, _ = gathered(tmp_path / "new.parquet", Table(frame).load().layout)
    assert ids["visit"].tolist() == [10, 12, 14, 16, 18]


@pytest.mark.parametrize("kind", ["csv", "npy"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("inclusive_vi.data.reading.delimited._SAMPLE_BYTES", 1000)
    monkeypatch.setattr("inclusive_vi.data.reading.encodings._BLOCK_BYTES", 1000)

    def peak(rows):
        path = tmp_path / f"new.{kind}"
        path.write_text("a,b\n" + "1.5,2.5\n" * rows) if kind == "csv" else np.save(path, np.ones((rows, 2)))
        tracemalloc.start()
        assert sum(len(batch["x"]) for _, batch in new_batches(path, None, 20_000)) == rows
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(400_000) < 1.5 * peak(80_000)


def test_nameless_columns_that_could_be_in_either_order_are_warned_of():
    layout = Table(FRAME[["age", "dose", "sick"]], target="sick", features=["dose", "age"]).load().layout
    with pytest.warns(InclusiveVIWarning, match=r"order of data.features \('dose', 'age'\)") as caught:
        list(new_batches(np.ones((4, 2)), layout, 2))
    assert len(caught) == 1
