"""Units that are groups of rows, from a table or from a dict with a mask."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from torch.distributions import Independent, LogNormal, MultivariateNormal, Normal

import inclusive_vi as ivi
from inclusive_vi.data import Groups
from inclusive_vi.data.convert import as_dataset, new_batches
from inclusive_vi.errors import InclusiveVIError

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")

VISITS = pd.DataFrame(
    {
        "patient": ["1.10", "007", "1.10", "1.1", "1.10", "007"],
        "day": [1, 2, 3, 4, 5, 6],
        "level": np.arange(6) / 2,
    }
)


class Level(ivi.Model):
    def latents(self, schema):
        return {"level": ivi.Latent(per_row=True)}

    def log_row_prior(self, z, data):
        return Normal(0.0, 1.0).log_prob(z["level"])

    def predictive(self, z, data):
        return Normal(z["level"][:, None], 1.0)


def simulated(sizes, seed):
    random, unit = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    y = random.normal(size=len(sizes))[unit] + random.normal(size=len(unit))
    return pd.DataFrame({"patient": [f"p{code}" for code in unit], "y": y}).sample(frac=1, random_state=0)


def test_a_long_table_becomes_padded_units(tmp_path):
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    for source in (VISITS, tmp_path / "visits.csv"):
        dataset = ivi.Table(source, target="level", standardise=False, layout=Groups(by="patient")).load()
        batch = dataset.train.take()
        assert dataset.schema.labels == {"x": ["day"], "units": ["1.10", "007", "1.1"]}
        assert batch["mask"].sum(1).tolist() == [3, 2, 1]
        assert batch["x"][batch["mask"]].flatten().tolist() == [1, 3, 5, 2, 6, 4]
        assert batch["y"][batch["mask"]].tolist() == [0, 1, 2, 0.5, 2.5, 1.5]
        ids, units = zip(*new_batches(source, dataset.layout, chunk_rows=2), strict=True)
        assert pd.concat(ids)["patient"].tolist() == ["1.10", "007", "1.1"]
        assert torch.equal(torch.cat([each["y"] for each in units]), batch["y"])


@pytest.mark.parametrize("split", [{"test_fraction": 0.25}, {"train_rows": 15}])
def test_groups_are_held_out_whole(split):
    table = simulated(np.arange(20) % 5 + 1, 0)
    dataset = ivi.Table(table, target="y", layout=Groups("patient"), **split).load()
    train, test = dataset.train.take(), dataset.test.take()
    assert (dataset.train.count, dataset.test.count) == (15, 5)
    held_out = table[~table.patient.isin(dataset.schema.labels["units"])]
    assert sorted(test["y"][test["mask"]].tolist()) == sorted(held_out.y)
    assert train["mask"].sum() + test["mask"].sum() == len(table)


def test_held_out_rows_can_be_named_by_their_values():
    table = VISITS.assign(split=list("aabbcc"))
    for where, trained in ((None, [0, 0.5, 2, 2.5]), ({"split": "a"}, [0, 0.5])):
        dataset = ivi.Table(
            table, target="level", features="day", where=where, test_where={"split": "b"}
        ).load()
        assert (dataset.train.take()["y"].tolist(), dataset.test.take()["y"].tolist()) == (trained, [1, 1.5])


def test_a_row_with_no_group_is_refused_or_dropped():
    table = VISITS.assign(patient=["a", None, "b", "a", "b", "b"])
    with pytest.raises(InclusiveVIError, match="row 1, column 'patient'"):
        ivi.Table(table, target="level", layout=Groups("patient")).load()
    dataset = ivi.Table(table, target="level", missing="drop", layout=Groups("patient")).load()
    assert dataset.train.take()["mask"].sum(1).tolist() == [2, 3]


@pytest.mark.parametrize("padding", [torch.nan, 0.0, -1e300])
@pytest.mark.parametrize("wrap", [lambda inner: inner, lambda inner: Independent(inner, 1)])
def test_padding_reaches_neither_the_likelihood_nor_its_gradient(padding, wrap):
    class Decay(ivi.Model):
        def predictive(self, z, data):
            return wrap(LogNormal(z["rate"] * data["time"].log() + data["own"][:, 2:], 1.0))

    mask = torch.tensor([[False, True, True], [True, False, False], [False] * 3])
    time, y, own = torch.arange(1.0, 28, dtype=torch.float64).view(3, 3, 3) / 10
    given = {"time": time.where(mask, padding), "y": y.where(mask, padding), "own": own, "mask": mask}
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    found = Decay().log_likelihood({"rate": rate}, as_dataset(given).train.take())
    residual = y.log() - 0.5 * time.log() - own[:, 2:]
    assert found.tolist() == pytest.approx(((norm.logpdf(residual) - y.log().numpy()) * mask.numpy()).sum(1))
    assert torch.autograd.grad(found.sum(), rate)[0].item() == pytest.approx(
        (residual * time.log())[mask].sum()
    )


def test_a_joint_density_of_the_places_is_refused():
    class Joint(Level):
        def predictive(self, z, data):
            return MultivariateNormal(z["level"][:, None].expand(-1, 3), torch.eye(3))

    with pytest.raises(InclusiveVIError, match="write log_likelihood"):
        ivi.fit(Joint(), ivi.Table(VISITS, target="level", layout=Groups("patient")))


@pytest.fixture(scope="module")
def posterior():
    table = ivi.Table(simulated(np.arange(400) % 12 + 1, 1), target="y", layout=Groups("patient"))
    return ivi.fit(Level(), table, compile=False, max_steps=300, correction="none")


def test_new_groups_get_the_conjugate_posterior_under_their_ids(posterior, tmp_path):
    new = simulated([*range(1, 13)] * 3 + [15], 2)
    new.to_csv(tmp_path / "new.csv", index=False)
    posterior.save(tmp_path / "fit.pt")
    found = ivi.load(tmp_path / "fit.pt", model=Level()).predict(tmp_path / "new.csv").set_index("patient")
    totals, sizes = (new.groupby("patient").y.agg(name)[found.index] for name in ("sum", "size"))
    assert len(found) == 37
    assert ((found.level_mean - totals / (sizes + 1)) * np.sqrt(sizes + 1)).abs().quantile(0.9) < 0.2
    assert (found.level_sd * np.sqrt(sizes + 1) - 1).abs().quantile(0.9) < 0.12


def test_the_encoder_depends_on_neither_order_nor_padding(posterior):
    def moments(y):
        y = torch.tensor([y], dtype=torch.float64)
        batch = {"x": y.new_zeros((*y.shape, 0)), "y": y, "mask": ~y.isnan()}
        return torch.cat(posterior.fitted.approximation.family.moments(batch))

    nan = torch.nan
    torch.testing.assert_close(moments([0.3, -1.0, 2.0]), moments([nan, 2.0, 0.3, nan, -1.0]))
    assert not torch.allclose(moments([0.3, -1.0, 2.0]), moments([0.3, -1.0, 2.0, 0.0]))


def test_shared_latents_are_scored_and_predicted_at_the_real_places():
    class Mean(ivi.Model):
        def latents(self, schema):
            return {"mean": ivi.Latent()}

        def log_prior(self, z):
            return Normal(0.0, 1.0).log_prob(z["mean"])

        def predictive(self, z, data):
            return Normal(z["mean"], 1.0)

    table = ivi.Table(VISITS, target="level", train_rows=1, layout=Groups("patient"))
    posterior = ivi.fit(Mean(), table, compile=False, max_steps=20, correction="imh")
    assert posterior.summary()["mean"].iloc[0] == pytest.approx(0.75, abs=0.02)
    assert posterior.metrics()["test_rmse"] == pytest.approx(
        np.sqrt((0.25**2 + 1.75**2 + 0.75**2) / 3), abs=0.03
    )
    assert posterior.predict(VISITS).filter(like="mean").notna().sum(axis=1).tolist() == [3, 2, 1]
