import dataclasses
import urllib.error

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import datasets
from sklearn.utils import Bunch

from inclusive_vi.data import Layout, Table, Tabular
from inclusive_vi.data.reading.columns import find_column, numbers
from inclusive_vi.data.reading.sources import BUNDLED
from inclusive_vi.errors import InclusiveVIError

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame({"glucose": np.linspace(0, 1, 20), "team": list("abcd") * 5, "y": np.arange(20.0)})


class Differences(Layout):
    exchangeable = False

    def __init__(self, *, target=None, lag=1):
        super().__init__()
        self.target, self.lag = target, lag

    def fit(self, frame):
        return []

    def transform(self, frame):
        values = numbers(frame, find_column(frame, self.target))
        return {"y": torch.from_numpy(values[self.lag :] - values[: -self.lag])}


def test_every_option_has_help():
    assert [
        field.name for field in dataclasses.fields(Table) if f" {field.name}: " not in Table.__doc__
    ] == []


def test_random_split_is_a_seeded_partition():
    def split(seed):
        dataset = Table(FRAME, target="y", drop="team", test_fraction=0.25, split_seed=seed).load()
        return dataset.train.take()["y"].tolist(), dataset.test.take()["y"].tolist()

    train, test = split(0)
    assert sorted(train + test) == list(range(20))
    assert test == [1, 8, 10, 18, 19]  # a resumed run must get the split that it began with
    assert split(1)[1] != test


def test_test_path_is_matched_by_name_and_overrides_the_fraction():
    other = FRAME.iloc[:3, ::-1].rename(columns=str.upper)
    dataset = Table(FRAME, target="y", test_path=other, test_fraction=0.5).load()
    assert dataset.train.count == 20
    torch.testing.assert_close(dataset.test.take(), dataset.train.take(slice(3)))
    assert "test_fraction is not used" in dataset.notes[0]


def test_more_train_rows_than_rows():
    dataset = Table(FRAME, target="y", train_rows=50).load()
    assert (dataset.train.count, dataset.test) == (20, None)
    assert "only 20" in dataset.notes[0]


def test_where():
    dataset = Table(FRAME, target="y", where={"Team": ["A", "b"], "y": ["0", 1, 2, 4]}).load()
    assert dataset.train.take()["y"].tolist() == [0, 1, 4]
    assert "keeps 3 of the 20 rows" in dataset.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "glucoes"}, "No target column 'glucoes'.*Did you mean 'glucose'"),
        ({"features": ["age", "bmi"]}, "No feature columns 'age', 'bmi'"),
        ({"target": "y", "test_path": FRAME[["glucose", "team"]]}, "No column 'y'"),
        ({"where": {"team": "e"}}, "No row .* has 'e' in column 'team'"),
        ({"where": {"team": "a", "y": 1}}, "all the conditions"),
        ({"test_fraction": 20}, "data.test_fraction must be"),
        ({"test_fraction": 0.99}, "leaves none"),
        ({"train_rows": 0}, "train_rows must be"),
        ({"missing": "inpute"}, "Did you mean 'impute'"),
        ({"binarise": 0.5}, "are for numbers, unlike 'team'"),
        ({"path": None, "target": "y"}, "Set data.path"),
        ({"path": "sklearn:breastcancer"}, "Did you mean 'breast_cancer'"),
        ({"path": "."}, "is a folder"),
        ({"layout": Differences(), "standardise": False}, "no use for 'data.standardise'"),
        ({"layout": Differences(), "test_fraction": 0.1}, "cannot be held out at random"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InclusiveVIError, match=message):
        Table(**{"path": FRAME, **options}).load()


def test_own_layout_takes_the_options_that_it_names():
    assert Table(FRAME, target="y", layout=Differences(lag=3)).load().train.take()["y"].tolist() == [3] * 17


def test_each_load_has_its_own_layout():
    layout = Tabular(target="y")
    first = Table(FRAME, layout=layout).load()
    Table(FRAME.iloc[:8], layout=layout).load()
    assert first.layout.feature_centre[0].item() == pytest.approx(0.5)


def test_data_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, rows in (("data", 5), ("elsewhere", 7)):
        (tmp_path / folder).mkdir()
        FRAME.iloc[:rows].to_csv(tmp_path / folder / "pima.csv")
    monkeypatch.delenv("INCLUSIVE_VI_DATA", raising=False)
    assert Table("pima.csv").load().train.count == 5
    monkeypatch.setenv("INCLUSIVE_VI_DATA", "elsewhere")
    assert Table("pima.csv").load().train.count == 7
    with pytest.raises(InclusiveVIError, match=r"No file 'pina.csv'.*'elsewhere'.*Did you mean 'pima.csv'"):
        Table("pina.csv").load()


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_sets(name):
    bunch = getattr(datasets, f"load_{name}")()
    batch = Table(f"sklearn:{name}", keep_constant=True).load().train.take()
    if name == "linnerud":  # three targets, so the user names one
        assert batch["x"].shape == (20, 6)
    else:
        assert batch["x"].shape == bunch.data.shape
        assert batch["y"].tolist() == bunch.target.tolist()


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("credit-g", {"name": "credit-g", "version": "active"}),
        ("credit-g@2", {"name": "credit-g", "version": 2}),
        ("31", {"data_id": 31}),
    ],
)
def test_openml(monkeypatch, name, asked):
    def fetch(as_frame, **which):
        assert as_frame and which == asked
        frame = pd.DataFrame(
            {"job": pd.Categorical(list("121")), "class": pd.Categorical(["good", "bad", "good"])}
        )
        return Bunch(frame=frame, target_names=["class"])

    monkeypatch.setattr(datasets, "fetch_openml", fetch)
    assert Table(f"openml:{name}").load().schema.labels == {"x": ["job=2"], "y": ["bad", "good"]}


def test_openml_without_a_network(monkeypatch):
    def fetch(**_):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr(datasets, "fetch_openml", fetch)
    with pytest.raises(InclusiveVIError, match=r"'credit-g' from OpenML .*no route"):
        Table("openml:credit-g").load()


@pytest.mark.parametrize(
    ("file", "target", "left_out"),
    [
        ("pima.csv", "diabetes", []),
        ("heart.csv", "disease", []),
        ("german.csv", "bad_credit", []),
        ("ionosphere.csv", "good", ["pulse1_im"]),
        ("sonar.csv", "mine", []),
        ("crabs.csv", "male", ["index"]),
        ("boston.csv", "medv", []),
        ("covtype.csv.gz", "lodgepole_pine", ["soil_type15"]),
        ("madelon_valid.csv.gz", "label", []),
        ("elevators.csv.gz", "y", []),
        ("precipitation.csv", "precip", []),
    ],
)
def test_papers_tables(data_folder, file, target, left_out):
    frame = pd.read_csv(data_folder / file)
    features = frame.drop(columns=[target, *left_out])
    dataset = Table(data_folder / file, target=target).load()
    batch = dataset.train.take()
    assert dataset.schema.labels["x"] == list(features)
    assert np.allclose(batch["x"], (features - features.mean()) / features.std(ddof=0), rtol=0, atol=1e-9)
    assert batch["y"].tolist() == frame[target].tolist()
    assert all(name in " ".join(dataset.notes) for name in left_out)
