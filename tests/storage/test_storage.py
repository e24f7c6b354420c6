import sys

import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.storage.files import KEY, read_file, write_file
from tests.training.cases import data

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
QUICK = {"max_steps": 5, "warm_start": False, "stop": False, "correction": "none"}


class Learned(ivi.Model):
    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def latents(self, schema):
        return {"mu": ivi.Latent()}

    def log_prior(self, z):
        return Normal(0.0, 1.0).log_prob(z["mu"])

    def predictive(self, z, data):
        return Normal(z["mu"] + self.shift + data["x"][:, 0], 1.0)


class OwnFamily(ivi.families.MeanFieldGaussian):
    pass


class OwnObjective(ivi.objectives.ELBO):
    pass


class OwnPCA(ivi.models.ProbabilisticPCA):
    pass


def frame():
    rows = data(40)
    return pd.DataFrame(10 * rows["x"].numpy() + 3, columns=list("abc")).assign(y=rows["y"].numpy())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    posterior = ivi.fit(
        "ProbitRegression", ivi.Table(frame(), target="y", test_fraction=0.25, split_seed=7), **QUICK
    )
    posterior.save(path := tmp_path_factory.mktemp("saved") / "posterior.pt")
    return posterior, path


def test_a_saved_posterior_answers_as_the_original_did(saved, tmp_path):
    posterior, path = saved
    ivi.load(path).save(tmp_path / "again.pt")
    loaded = ivi.load(tmp_path / "again.pt", data=frame())
    assert loaded.summary().equals(posterior.summary())
    assert loaded.metrics() == posterior.metrics()
    assert loaded.predict(frame()).equals(posterior.predict(frame()))


def test_loading_with_data_applies_the_stored_split_and_preprocessing(saved):
    posterior, path = saved
    training_rows = frame().drop(ivi.Table(test_fraction=0.25, split_seed=7).held_out(40, []))
    for given in (frame(), frame()[["y", "c", "b", "a"]], training_rows, ivi.Table(frame(), target="y")):
        loaded = ivi.load(path, data=given)
        assert torch.equal(
            loaded.fitted.dataset.train.take()["x"], posterior.fitted.dataset.train.take()["x"]
        )


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (frame()[:20], "30 training rows, and now there are 15"),
        (frame().assign(a=frame()["a"] * 2), r"'x' \(the features\) has other values"),
        (frame().drop(columns="b"), "'b'"),
    ],
)
def test_loading_with_other_data_is_refused(saved, other, message):
    with pytest.raises(ivi.InclusiveVIError, match=f"not the data that was fitted.*{message}"):
        ivi.load(saved[1], data=other)


def test_code_that_only_the_file_names_is_never_imported(saved, tmp_path, monkeypatch):
    (tmp_path / "named_by_file.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    contents = read_file(saved[1])
    for part in ("model", "family", "objective"):
        contents[KEY][part]["class_path"] = "named_by_file.Thing"
    contents[KEY]["layout"]["description"]["class_path"] = "named_by_file.Thing"
    write_file(
        contents | {"hyper_parameters": {"_instantiator": "named_by_file.make"}}, tmp_path / "edited.pt"
    )
    assert ivi.load(tmp_path / "edited.pt").evidence() == saved[0].evidence()
    assert "named_by_file" not in sys.modules


def test_own_parts_are_needed_only_for_what_uses_them(tmp_path):
    parts = {"family": OwnFamily(), "objective": OwnObjective()}
    posterior = ivi.fit(Learned(), data(), **parts, **QUICK | {"correction": "imh"})
    posterior.save(tmp_path / "own.pt")
    bare = ivi.load(tmp_path / "own.pt")
    assert torch.equal(bare.sample(5, seed=1)["mu"], posterior.sample(5, seed=1)["mu"])
    assert bare.summary()["q50"].equals(posterior.summary()["q50"])
    with pytest.raises(ivi.InclusiveVIError, match="family=your_family"):
        bare.sample(5, correct=False)
    with pytest.raises(ivi.InclusiveVIError, match="model=your_model"):
        bare.predict(data())
    bare.save(tmp_path / "again.pt")
    whole = ivi.load(tmp_path / "again.pt", model=(model := Learned()), family=OwnFamily())
    assert whole.predict(data()).equals(posterior.predict(data()))
    assert torch.equal(
        whole.sample(5, correct=False, seed=1)["mu"], posterior.sample(5, correct=False, seed=1)["mu"]
    )
    assert model.shift == 0


def test_an_own_model_of_per_row_latents_opens_for_its_summary(tmp_path):
    rows = {"x": data()["x"]}
    posterior = ivi.fit(OwnPCA(size=1), rows, family=ivi.families.GaussianEncoder(hidden=[4]), **QUICK)
    posterior.save(tmp_path / "own.pt")
    assert ivi.load(tmp_path / "own.pt").summary().equals(posterior.summary())
    with pytest.raises(ivi.InclusiveVIError, match="model=your_model"):
        ivi.load(tmp_path / "own.pt").predict(rows)
    assert ivi.load(tmp_path / "own.pt", model=OwnPCA(size=1)).predict(rows).equals(posterior.predict(rows))


def test_a_support_of_ones_own_opens_with_its_model(tmp_path):
    class Above(type(torch.distributions.constraints.positive)):
        pass

    class Scale(Learned):
        def latents(self, schema):
            return {"mu": ivi.Latent(support=Above(0.0))}

    torch.distributions.biject_to.register(Above, lambda support: torch.distributions.ExpTransform())
    ivi.fit(Scale(), data(), **QUICK).save(tmp_path / "own.pt")
    assert (ivi.load(tmp_path / "own.pt", model=Scale()).sample(9)["mu"] > 0).all()


def test_another_log_density_is_refused(tmp_path):
    ivi.fit(lambda z: -z["a"].square(), latents={"a": ivi.Latent()}, **QUICK).save(tmp_path / "bare.pt")
    assert ivi.load(tmp_path / "bare.pt", model=lambda z: -z["a"] * z["a"]).fitted.can_evaluate
    with pytest.raises(ivi.InclusiveVIError, match="log density gives other values"):
        ivi.load(tmp_path / "bare.pt", model=lambda z: -z["a"].abs())


def test_a_second_fit_of_the_same_model_leaves_the_first_posterior_alone():
    model = Learned()
    first = ivi.fit(model, data(), **QUICK)
    before = first.predict(data())
    assert model.shift == first.model.shift != 0
    ivi.fit(model, data() | {"y": data()["y"] + 9}, **QUICK)
    assert model.shift != first.model.shift
    assert first.predict(data()).equals(before)
