import numpy as np
import pandas as pd
import pytest
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.models import HierarchicalLogisticRegression, LinearRegression
from inclusive_vi.posterior.original_units import has_original_units, scale_sentence


@pytest.fixture(scope="module")
def houses():
    random = np.random.default_rng(0)
    area, age = random.normal(120, 30, 300), random.normal(40, 3, 300)
    garden = random.choice(["with", "none"], 300)
    price = 50 + 2.5 * area - 4 * age + 30 * (garden == "with") + random.normal(0, 20, 300)
    return pd.DataFrame({"area": area, "age": age, "garden": garden, "price": price})


def fit(model, frame, **options):
    """The warm start and the correction are enough for these posteriors."""
    return ivi.fit(model, ivi.Table(frame, target="price", **options), max_steps=25, stop=False)


@pytest.mark.parametrize("standardise_target", [False, True])
def test_original_units_match_least_squares_on_the_raw_table(houses, standardise_target):
    posterior = fit("LinearRegression", houses, standardise_target=standardise_target)
    design = np.column_stack([np.ones(300), houses["area"], houses["age"], houses["garden"] == "with"])
    estimate, (squares,), *_ = np.linalg.lstsq(design, houses["price"], rcond=None)
    sigma = (squares / 296) ** 0.5
    error = sigma * np.diag(np.linalg.inv(design.T @ design)) ** 0.5

    summary = posterior.summary(original_units=True)
    beta = summary.iloc[:4]
    assert list(summary.index) == list(posterior.summary().index)
    assert (abs(beta["mean"] - estimate) < 0.05 * error).all()
    assert (abs(beta["q95"] - estimate - 1.645 * error) < 0.12 * error).all()
    assert beta["sd"].to_numpy() == pytest.approx(error, rel=0.04)
    assert ((beta["mcse"] > 0) & (beta["mcse"] < 0.03 * error)).all()
    assert summary.loc["sigma", "q50"] == pytest.approx(sigma, rel=0.01)
    assert "per standard deviation" in scale_sentence(posterior.fitted)
    assert ("of the target" in scale_sentence(posterior.fitted)) == standardise_target


@pytest.mark.parametrize(
    ("model", "intercept"),
    [(HierarchicalLogisticRegression(), "alpha"), (LinearRegression(intercept=False), "intercept")],
)
def test_the_linear_predictor_is_the_same_in_both_units(houses, model, intercept, tmp_path):
    frame = houses[["area", "age"]].assign(price=houses["price"] > 200)
    fit(model, frame).save(tmp_path / "fit.pt")
    posterior = ivi.load(tmp_path / "fit.pt")
    fitted, original = (posterior.summary(original_units=choice)["mean"] for choice in (False, True))
    slopes, raw = ["beta[area]", "beta[age]"], frame[["area", "age"]].to_numpy()
    layout = posterior.fitted.dataset.layout
    standardised = (raw - layout.feature_centre.numpy()) / layout.feature_scale.numpy()
    expected = fitted.get(intercept, 0.0) + standardised @ fitted[slopes].to_numpy()
    assert original[intercept] + raw @ original[slopes].to_numpy() == pytest.approx(expected)


def test_binarised_columns_are_not_said_to_be_as_given(houses):
    numbers = houses.select_dtypes("number")
    assert "above 40 rather than not" in scale_sentence(fit("LinearRegression", numbers, binarise=40).fitted)


def test_columns_left_as_given_need_no_conversion(houses):
    posterior = fit("LinearRegression", houses, standardise=False)
    assert not has_original_units(posterior.fitted)
    assert posterior.summary(original_units=True).equals(posterior.summary())
    assert "as given" in scale_sentence(posterior.fitted)


def test_another_kind_of_model_is_refused_rather_than_left_unconverted(houses):
    class Slope(ivi.Model):
        def latents(self, schema):
            return {"slope": ivi.Latent()}

        def log_prior(self, z):
            return Normal(0.0, 100.0).log_prob(z["slope"])

        def predictive(self, z, data):
            return Normal(z["slope"] * data["x"][:, 0], 200.0)

    posterior = fit(Slope(), houses)
    assert "standardised" in scale_sentence(posterior.fitted)
    with pytest.raises(ivi.InclusiveVIError, match="standardise=False"):
        posterior.summary(original_units=True)
