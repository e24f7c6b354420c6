"""Whole fits of formulas, against NumPyro's NUTS and as users meet them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import inclusive_vi as ivi
from inclusive_vi.models import Formula
from tests.models.formula.cases import CASES, CLASSES, OUTCOMES, formula_of, simulated

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())
BRIEF = {"max_steps": 2, "stop": False, "warm_start": False, "correction": "none"}

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


@pytest.fixture(scope="module")
def fitted():
    fits = {}

    def fit(name):
        likelihood, groups = CASES[name]
        classes = CLASSES if OUTCOMES[likelihood] == "grade" else None
        if name not in fits:
            fits[name] = ivi.fit(
                Formula(formula_of(likelihood, groups), likelihood, classes=classes), simulated()
            )
        return fits[name]

    return fit


@pytest.mark.parametrize("name", CASES)
def test_a_default_fit_meets_nuts(fitted, name):
    summary, moments = fitted(name).summary(), REFERENCES[name]["moments"]
    assert fitted(name).diagnostics().trusted and set(summary.index) == set(moments)
    mean, sd = np.array([moments[row].split() for row in summary.index], float).T
    assert (np.abs(summary["mean"] - mean) / sd).max() < 0.1
    heavy = summary["heavy_tails"] == 1  # as a correlation near -1 has
    assert np.abs(summary["sd"] / sd - 1)[~heavy].max() < 0.1 and heavy.sum() <= 2
    assert all(entry in str(fitted(name).diagnostics()) for entry in summary.index[heavy])


def test_a_new_group_is_drawn_from_the_population(fitted):
    posterior = fitted("correlated slopes")
    new = pd.DataFrame({"age": 90.0, "area": "city", "clinic": ["c03", "elsewhere", "elsewhere", "abroad"]})
    with pytest.warns(ivi.InclusiveVIWarning, match=r"'elsewhere'.*population"):
        predicted = posterior.predict(new)
    z = posterior.sample(8000, seed=0)
    common, (intercepts, slopes) = z["beta"][:, 0] + 90 * z["beta"][:, 1], z["sd"].T
    between = intercepts**2 + (90 * slopes) ** 2 + 2 * 90 * z["cor"][:, 0] * intercepts * slopes
    known = common + z["intercept|clinic"][:, 3] + 90 * z["age|clinic"][:, 3]
    noise = z["sigma"].square().mean()
    sds = [(known.var() + noise).sqrt(), *[(common.var() + between.mean() + noise).sqrt()] * 3]
    assert np.allclose(predicted["mean"], [known.mean(), *[common.mean()] * 3], atol=0.8)
    assert np.allclose(predicted["sd"], sds, rtol=0.04)
    assert (common.var() + noise).sqrt() < 0.9 * sds[1]
    assert predicted["mean"][1] == predicted["mean"][2] != predicted["mean"][3]


def test_counts_with_no_overdispersion_are_trusted_by_default():
    posterior = ivi.fit(Formula("claims ~ age + area + clinic + offset(log(years))"), simulated())
    assert posterior.diagnostics().trusted and posterior.summary()["q95"]["dispersion"] < 0.1


def test_a_second_fit_of_the_model_leaves_the_first_as_it_was():
    model, table = Formula("pressure ~ age"), simulated(30)
    first = ivi.fit(model, table, **BRIEF)
    before = first.sample(5, seed=0)["beta"]
    ivi.fit(model, table.assign(age=table.age / 10), **BRIEF)
    assert torch.equal(first.sample(5, seed=0)["beta"], before)


def test_classes_keep_their_labels(fitted):
    predicted = fitted("ordinal").predict(pd.DataFrame({"age": [0, 100], "area": "farm"}))
    assert predicted["prediction"].tolist() == ["low", "top"]
    assert predicted[[f"probability[{name}]" for name in CLASSES]].sum(axis=1).tolist() == pytest.approx(
        [1, 1]
    )


@pytest.mark.parametrize("name", [name for name in OUTCOMES if OUTCOMES[name] not in ("grade", "ill")])
def test_predictions_are_in_the_outcomes_units(fitted, name):
    table = simulated()
    observed, predicted = (
        table["hits" if name == "binomial" else OUTCOMES[name]],
        fitted(name).predict(table[:100]),
    )
    assert abs((observed[:100] - predicted["mean"]).mean()) < 0.3 * observed.std()
    assert observed[:100].between(predicted["q05"], predicted["q95"]).mean() > 0.8


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    table, path = simulated(80, 4), tmp_path_factory.mktemp("formula") / "posterior.pt"
    model = Formula("log(cost) ~ ns(age, 3) + poly(years, 2) + C(area, ref='town') + (scale(age) | clinic)")
    posterior = ivi.fit(model, table, **BRIEF)
    posterior.save(path)
    return posterior, table, path


def test_a_stored_fit_predicts_with_the_training_rows_transforms(stored):
    posterior, table, path = stored
    assert ivi.load(path).summary().equals(posterior.summary())
    assert np.allclose(ivi.load(path).predict(table[:3])["mean"], posterior.predict(table)["mean"][:3])
    assert ivi.load(path, data=table.to_dict("list")).fitted.has_data


def test_a_stored_formula_cannot_call_code(stored, tmp_path):
    _, table, path = stored
    contents = torch.load(path, weights_only=True)
    (record,) = contents.values()
    record["layout"]["description"]["init_args"]["formula"] = f"cost ~ open('{tmp_path / 'made'}', 'w')"
    torch.save(contents, tmp_path / "changed.pt")
    with pytest.raises(ivi.InclusiveVIError, match="cannot call 'open'"):
        ivi.load(tmp_path / "changed.pt").predict(table)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("objective", [ivi.objectives.ELBO(batch_size=16), "SLDAIS"])
def test_minibatches_and_held_out_groups(objective):
    table = simulated(80, 4).assign(clinic=lambda frame: [*frame.clinic[:-1], "only held out"])
    model = Formula("claims ~ age + (1 | clinic)", "poisson")
    posterior = ivi.fit(model, ivi.Table(table, train_rows=70), objective=objective, **BRIEF)
    assert len(posterior.sample(2)["intercept|clinic"][0]) == 4
    assert np.isfinite(posterior.metrics()["test_log_likelihood"])


def test_a_users_own_model_takes_three_words_and_a_ready_made_one_refuses_them():
    class Shares(ivi.Model):
        def latents(self, schema):
            return {
                "shares": ivi.Latent((3,), torch.distributions.constraints.simplex, labels=schema.labels["y"])
            }

        def log_prior(self, z):
            return 0 * z["shares"].sum()

        def predictive(self, z, data):
            return torch.distributions.Categorical(z["shares"])

    table = ivi.Table(simulated(60), target="area", features=["age"])
    posterior, counts = ivi.fit(Shares(), table), simulated(60)["area"].value_counts()
    assert posterior.summary()["mean"]["shares[farm]"] == pytest.approx((counts["farm"] + 1) / 63, abs=0.005)
    assert set(posterior.predict(simulated(5))["prediction"]) == {counts.idxmax()}
    with pytest.raises(ivi.InclusiveVIError, match=r"3 different words.*Use Formula"):
        ivi.fit("LinearRegression", table)


def test_importing_the_package_does_not_import_formulae():
    code = "import sys, inclusive_vi; assert 'formulae' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
