"""Posterior predictive draws, derived quantities and the file of draws, against a conjugate regression."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Binomial, Categorical, Distribution, Laplace, Normal, StudentT

import inclusive_vi as ivi
from inclusive_vi.cli import main
from inclusive_vi.modelling.rows import Schema
from inclusive_vi.modelling.target import Target
from inclusive_vi.posterior.predictive_draws import simulate
from inclusive_vi.randomness import Noise
from inclusive_vi.report.draws_table import draws_table
from inclusive_vi.report.effects import effect_curves, effect_sweeps

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"dose": RANDOM.uniform(100, 300, 12), "arm": ["a", "b"] * 6})
TABLE["y"] = 50 + 0.1 * TABLE["dose"] + 4 * (TABLE["arm"] == "b") + 3 * RANDOM.normal(size=12)
NEW = pd.DataFrame({"dose": [400.0, 450.0], "arm": ["a", "b"]})
QUICK = {"max_steps": 25, "stop": False}
pytestmark = pytest.mark.filterwarnings("ignore:Training used all")


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["dose"], frame["arm"] == "b"])


# The noise is known, and the prior is flat for all purposes.
NOISE = 0.5 * TABLE["y"].std(ddof=0)
COVARIANCE = NOISE**2 * np.linalg.inv(design(TABLE).T @ design(TABLE))
MEAN = COVARIANCE @ design(TABLE).T @ TABLE["y"] / NOISE**2


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("conjugate") / "run"


@pytest.fixture(scope="module")
def fitted(folder):
    model = ivi.models.LinearRegression(prior_scale=1e3, noise_scale=0.5)
    return ivi.fit(model, ivi.Table(TABLE, target="y", standardise_target=True), folder=folder, **QUICK)


def assert_joint_predictive(draws):
    """The two rows are far from the data, so they are correlated by 0.8 through the slope."""
    covariance = design(NEW) @ COVARIANCE @ design(NEW).T + NOISE**2 * np.eye(2)
    error = np.sqrt(covariance.diagonal() / len(draws))
    assert (abs(draws.mean(0) - design(NEW) @ MEAN) < 5 * error).all()
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=5 * (3 / len(draws)) ** 0.5)


def test_draws_are_joint_over_rows_and_chunks(fitted, monkeypatch):
    monkeypatch.setattr(fitted.fitted, "chunk_rows", 1)
    assert_joint_predictive(fitted.sample_predictive(NEW, 4000, seed=0))
    assert_joint_predictive(fitted.predict(NEW, draws=2500).filter(like="y_draw").to_numpy().T)


def test_seeds_and_the_training_rows(fitted, folder):
    first = fitted.sample_predictive(count=5, seed=1)
    assert first.shape == (5, 12) and (first == fitted.sample_predictive(count=5, seed=1)).all()
    assert (fitted.sample_predictive(count=5) != fitted.sample_predictive(count=5)).all()
    with pytest.raises(ivi.InclusiveVIError, match="needs rows"):
        ivi.load(folder).sample_predictive()
    with pytest.raises(ivi.InclusiveVIError, match="draws must be a whole number"):
        fitted.predict(NEW, draws=-1)


def test_the_command_line_adds_draws(fitted, folder, tmp_path):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    words = (
        f"predict --ckpt_path {folder} --data.path {tmp_path}/new.csv --draws 3 --output {tmp_path}/out.csv"
    )
    assert not main(words.split())
    found = pd.read_csv(tmp_path / "out.csv")
    assert list(found)[-4:] == ["q95", "y_draw0", "y_draw1", "y_draw2"]
    pd.testing.assert_frame_equal(found, fitted.predict(NEW, draws=3))


def test_arviz_gets_replicates_at_its_own_draws(fitted):
    pytest.importorskip("arviz")
    data = fitted.to_arviz()
    beta, x = data.posterior["beta"].values, fitted.fitted.dataset.train.take()["x"].numpy()
    residuals = data.posterior_predictive["y"].values - beta[..., :1] - beta[..., 1:] @ x.T
    assert residuals.std() == pytest.approx(0.5, rel=0.02)  # 0.61 at other draws


@pytest.mark.parametrize(
    ("interval", "low", "high"), [(0.5, "q25", "q75"), (0.9, "q05", "q95"), (0.95, "q02.5", "q97.5")]
)
def test_derived_quantities_with_any_interval(fitted, interval, low, high):
    def derived(z):
        return {"at 400": z["beta"][0] + 400 * z["beta"][1], "slopes": z["beta"][1:]}

    found = fitted.summary(derived, original_units=True, interval=interval)
    assert list(found.index) == ["at 400", "slopes[0]", "slopes[1]"]
    weights = np.array([[1, 400, 0], [0, 1, 0], [0, 0, 1]])
    exact = stats.norm(weights @ MEAN, np.sqrt((weights @ COVARIANCE @ weights.T).diagonal()))
    for column, value in zip(
        (low, "mean", high), np.insert(exact.interval(interval), 1, exact.mean(), 0), strict=True
    ):
        assert (abs(found[column] - value) < 0.15 * exact.std()).all()
    plain = fitted.summary(original_units=True, interval=interval)
    np.testing.assert_allclose(plain[[low, high]][1:], found[[low, high]][1:])
    assert list(fitted.summary(lambda z: z["beta"][1] > 0).index) == ["value"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"interval": 95}, "between 0 and 1"),
        ({"function": True}, "summary takes a function"),
        ({"function": lambda z: {"a": z["bta"]}}, "Did you mean 'beta'"),
        ({"function": lambda z: (-z["beta"]).log()}, "NaN or infinite"),
        ({"function": lambda z: {"a" if z["beta"][0] > 0 else "b": 1.0}}, "same names"),
    ],
)
def test_what_summary_refuses(fitted, arguments, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        fitted.summary(**arguments)


def test_a_run_writes_its_draws(fitted, folder):
    for suffix in ("", "_original_units"):
        draws = pd.read_csv(folder / f"draws{suffix}.csv", index_col=[".chain", ".draw"])
        summary = pd.read_csv(folder / f"summary{suffix}.csv", index_col="name")
        assert list(draws) == list(summary.index) and draws.index.is_unique and len(draws) > 2000
        assert (abs(draws.mean() - summary["mean"]) < 0.1 * summary["sd"]).all()
    np.testing.assert_allclose(draws.cov().iloc[0, :2], COVARIANCE[0, :2], rtol=0.15)


def test_effects_are_in_the_tables_units(fitted):
    sweeps, _ = effect_sweeps(fitted.fitted, fitted.summary(), 12)
    (dose, arm), outcome, _ = effect_curves(fitted.fitted, sweeps, 1000)
    assert (outcome, sweeps[1].values, sweeps[0].values.max()) == ("mean y", ["a", "b"], TABLE["dose"].max())
    exact = MEAN[0] + MEAN[1] * sweeps[0].values + MEAN[2] / 2
    np.testing.assert_allclose(dose.mean(0)[:, 0], exact, atol=0.3)
    assert (arm[:, 1] - arm[:, 0]).std() == pytest.approx(COVARIANCE[2, 2] ** 0.5, rel=0.1)


class Shares(ivi.Model):
    """With a flat Dirichlet prior, a class's predictive chance is (count + 1) / (rows + classes)."""

    def latents(self, schema):
        return {"share": ivi.Latent((len(schema.labels["y"]),), torch.distributions.constraints.simplex)}

    def log_prior(self, z):
        return 0 * z["share"].sum()

    def predictive(self, z, data):
        return Categorical(z["share"])


def test_classes_keep_their_labels(tmp_path):
    table = pd.DataFrame(
        {"x": RANDOM.normal(size=22), "y": ["bus"] * 2 + ["car"] * 11 + ["tram"] * 4 + ["car"] * 4 + ["bus"]}
    )
    fitted = ivi.fit(Shares(), ivi.Table(table, target="y", train_rows=17), **QUICK)
    exact = {"bus": 0.15, "car": 0.6, "tram": 0.25}
    shares = pd.Series(fitted.sample_predictive(seed=0).ravel()).value_counts(normalize=True)
    assert dict(shares) == pytest.approx(exact, abs=0.025)
    row = fitted.predict(table[:1], draws=1).iloc[0]
    assert {name: row[f"probability[{name}]"] for name in exact} == pytest.approx(exact, abs=0.015)
    assert row["prediction"] == "car" and row["y_draw0"] in exact and "mean" not in row
    assert fitted.metrics()["test_error"] == pytest.approx(0.2)
    fitted.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "return Categorical(z[&quot;share&quot;])" in page and "4 of 5 rows" in page
    assert "posterior predictive check" in page and "could not be made" not in page


class OnlyDensity(Distribution):
    def __init__(self, centre):
        super().__init__(validate_args=False)
        self.centre = centre

    def log_prob(self, value):
        return Normal(self.centre, 1.0).log_prob(value)


class Schools(ivi.Model):
    """Its latents go with the rows by position, so the rows cannot be taken apart."""

    kind = staticmethod(lambda centre: Normal(centre, 1.0))

    def latents(self, schema):
        return {"effect": ivi.Latent((schema.rows,))}

    def log_prior(self, z):
        return Normal(0.0, 100.0).log_prob(z["effect"]).sum()

    def predictive(self, z, data):
        return self.kind(z["effect"])


class FillsInPlace(Normal):
    def sample(self):
        noise = torch.empty(self.batch_shape)
        noise.normal_()
        return self.loc + noise


@pytest.mark.parametrize(
    ("kind", "exact", "batched"),
    [
        (lambda centre: StudentT(4.0, centre), stats.t(4), True),
        (lambda centre: Laplace(centre, 1.0), stats.laplace(), None),
        (lambda centre: FillsInPlace(centre, 1.0), stats.norm(), False),
    ],
)
def test_every_draw_gets_noise_of_its_own(kind, exact, batched):
    model, calls = Schools(), []
    model.kind = lambda centre: calls.append(1) or kind(centre)
    target, centres = Target(model, Schema(2, {"y": ()})), torch.arange(2000.0).view(-1, 2)
    drawn = simulate(target, {"effect": centres}, {"y": torch.zeros(2)}, Noise(0))
    assert stats.kstest((drawn - centres).ravel(), exact.cdf).pvalue > 1e-3
    assert batched in (None, len(calls) < 10)


@pytest.mark.filterwarnings("error")
def test_binomial_counts_with_trials_that_all_draws_share():
    model = Schools()
    model.kind = lambda centre: Binomial(torch.tensor([10.0, 40.0]), logits=centre)
    target, logits = Target(model, Schema(2, {"y": ()})), torch.zeros(4000, 2, dtype=torch.float64)
    drawn = simulate(target, {"effect": logits}, {"y": torch.zeros(2)}, Noise(0))
    np.testing.assert_allclose([drawn.mean(0), drawn.var(0)], [[5, 20], [2.5, 10]], rtol=0.1)


def test_rows_that_go_by_position_and_a_distribution_that_cannot_be_drawn_from(tmp_path):
    y = np.array([-30.0, 0.0, 50.0])
    fitted = ivi.fit(Schools(), {"y": y}, **QUICK)
    fitted.fitted.chunk_rows = 2
    np.testing.assert_allclose(fitted.sample_predictive(seed=0).mean(0), y, atol=0.25)
    fitted.model.kind = OnlyDensity
    with pytest.raises(ivi.InclusiveVIError, match="cannot be drawn from"):
        fitted.sample_predictive()
    fitted.report(tmp_path / "report.html")
    assert "cannot be drawn from" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("structure", ["per_row", "mixed", "sequential"])
def test_fits_of_the_other_structures(structure, request):
    stored = request.config.rootpath / "tests/formats/version_1"
    fitted = ivi.load(stored / f"{structure}.ckpt", data=stored / "rows.csv")
    narrow, wide = (fitted.summary(interval=interval).dropna(subset="sd") for interval in (0.5, 0.99))
    assert (wide["q00.5"] < narrow["q25"]).all() and (narrow["q75"] < wide["q99.5"]).all()
    draws = draws_table(fitted.fitted).iloc[:, 2:]
    summary = fitted.summary().loc[list(draws)]
    assert (abs(draws.mean() - summary["mean"]) < 0.25 * summary["sd"]).all()
    if structure == "sequential":
        with pytest.raises(ivi.InclusiveVIError, match="horizon"):
            fitted.sample_predictive()
        return
    rows, layout = pd.read_csv(stored / "rows.csv"), fitted.fitted.dataset.layout
    seen = rows[layout.inputs if structure == "per_row" else layout.target_column]
    drawn = fitted.sample_predictive(rows, 100, seed=0)
    assert drawn.shape == (100, *seen.shape)
    assert np.all(abs(np.median(drawn, (0, 1)) - seen.median()) < 0.5 * seen.std())
