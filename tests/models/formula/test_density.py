"""The sampler's coordinates and the priors, against Jacobians from autograd and densities from SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import LKJCholesky

from inclusive_vi.data.convert import as_dataset
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target, value_and_gradient
from inclusive_vi.models import Formula
from inclusive_vi.models.regression.formula import predictor
from inclusive_vi.models.regression.formula.priors import ChosenPriors, Prior
from tests.models.formula.cases import CLASSES, OUTCOMES, formula_of, simulated


def prepared(formula, likelihood=None, table=None, **options):
    model = Formula(formula, likelihood, **options)
    dataset = as_dataset(simulated(120, 6) if table is None else table, model)
    target = Target(model, dataset.schema)
    with torch.no_grad():
        model.initialise(dataset.train)
    return target, dataset.train.take()


def points(target, count=1):
    return torch.randn(
        count, target.space.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )


def weight_spread(target, data):
    """The sd of the log weights of standard normal coefficients, with the other latents held fixed."""
    white = points(target, 200)
    for name, part in target.space.slices.items():
        if not name.startswith("white"):
            white[:, part] = -0.5
    return float((target.log_density(white, data) + 0.5 * white.square().sum(1)).std())


@pytest.mark.parametrize("dense_effects", [96, 0])
def test_the_prior_is_the_stated_one_in_the_tables_units(dense_effects, monkeypatch):
    monkeypatch.setattr(predictor, "_DENSE_EFFECTS", dense_effects)
    priors = {
        "intercept": "normal(100, 30)",
        "beta": "student_t(3, 0, 4)",
        "age": "laplace(0.5, 2)",
        "sigma": "half_cauchy(7)",
        "sd": "gamma(2, 0.3)",
        "age|clinic": "normal(0.1, 0.5)",
        "cor": "lkj(3)",
    }
    target, _ = prepared("pressure ~ age + area + (age | clinic) + (years || nurse)", priors=priors)
    for point in 0.5 * points(target, 2):
        z = {name: value.numpy() for name, value in target.results.constrain(point).items()}
        (first, second, third, fourth), (correlation,) = z["sd"], z["cor"]
        shared = correlation * first * second
        clinics = stats.multivariate_normal(cov=[[first**2, shared], [shared, second**2]])
        expected = (
            stats.norm(100, 30).logpdf(z["beta"][0])
            + stats.laplace(0.5, 2).logpdf(z["beta"][1])
            + stats.t(3, 0, 4).logpdf(z["beta"][2:]).sum()
            + stats.halfcauchy(0, 7).logpdf(z["sigma"])
            + stats.gamma(2, scale=1 / 0.3).logpdf([first, third, fourth]).sum()
            + stats.truncnorm(-0.2, math.inf, 0.1, 0.5).logpdf(second)
            + stats.beta(3, 3, loc=-1, scale=2).logpdf(correlation)
            + clinics.logpdf(list(zip(z["intercept|clinic"], z["age|clinic"], strict=True))).sum()
            + stats.norm(0, third).logpdf(z["intercept|nurse"]).sum()
            + stats.norm(0, fourth).logpdf(z["years|nurse"]).sum()
        )
        volume = torch.func.jacrev(target.results.flatten)(point).slogdet().logabsdet
        assert float(target.log_prior(point) - volume) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("likelihood", ["ordinal", "zero_inflated_negative_binomial", "categorical"])
def test_the_default_prior_is_the_one_that_the_report_states(likelihood):
    classes = CLASSES if OUTCOMES[likelihood] == "grade" else None
    target, _ = prepared(formula_of(likelihood, " + (1 | clinic)"), likelihood, classes=classes)
    (point,) = 0.5 * points(target)
    z, stated = target.results.constrain(point), target.model._top_priors(target.space.constrain(point))
    effects = [values for name, values in z.items() if name.endswith("|clinic")]
    expected = sum(float(prior.log_prob(value)) for value, prior in stated.values())
    expected += sum(stats.norm(0, sd).logpdf(each).sum() for sd, each in zip(z["sd"], effects, strict=True))
    expected += math.log(math.factorial(len(z.get("cutpoints", ()))))
    volume = torch.func.jacrev(target.results.flatten)(point).slogdet().logabsdet
    assert float(target.log_prior(point) - volume) == pytest.approx(expected, abs=1e-7)


def test_given_the_sds_the_coordinates_of_a_normal_model_are_exactly_standard():
    formula = "pressure ~ age * area + offset(years) + (age + years | clinic) + (age | nurse) + (1 | tries)"
    assert weight_spread(*prepared(formula, priors={"age": "normal(1, 0.1)"})) < 1e-7


@pytest.mark.parametrize("likelihood", ["binomial", "poisson"])
def test_those_of_other_models_are_nearly_so(likelihood):
    target, data = prepared(formula_of(likelihood, " + (1 | clinic) + (1 | nurse)"), likelihood, simulated())
    assert weight_spread(target, data) < 3
    target.model._predictors[0].blocks[0].reset()
    assert weight_spread(target, data) > 100


@pytest.mark.parametrize("likelihood", OUTCOMES)
def test_the_likelihood_is_that_of_the_predictive(likelihood):
    classes = CLASSES if likelihood == "ordinal" else None
    target, data = prepared(formula_of(likelihood), likelihood, classes=classes)
    z = target.space.constrain(0.5 * points(target)[0])
    expected = target.model.predictive(z, data).log_prob(data["y"])
    assert torch.allclose(target.model.log_likelihood(z, data), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exponential(2)", stats.expon(scale=0.5)),
        ("HalfNormal(2)", stats.halfnorm(0, 2)),
        ("half_student_t(4, 2)", stats.truncate(stats.make_distribution(stats.t)(df=4) * 2, lb=0)),
        ("student_t(4, 1, 2)", stats.truncate(stats.make_distribution(stats.t)(df=4) * 2 + 1, lb=0)),
        ("cauchy(-1, 2)", stats.truncate(stats.make_distribution(stats.cauchy)() * 2 - 1, lb=0)),
        ("laplace(-1, 2)", stats.expon(scale=2)),
        ("inverse_gamma(3, 2)", stats.invgamma(3, scale=2)),
        ("lognormal(-1, 2)", stats.lognorm(2, scale=math.exp(-1))),
    ],
)
def test_priors_of_positive_parameters_are_normalised(text, expected):
    values = torch.tensor([0.1, 3.0], dtype=torch.float64)
    found = ChosenPriors({"sigma": text}).find("positive", "sigma").log_prob(values)
    assert found.tolist() == pytest.approx(expected.logpdf(values.numpy()).tolist())


def test_the_prior_of_correlations_is_lkj():
    expected = LKJCholesky(4, torch.tensor(1.7, dtype=torch.float64))
    factor = torch.distributions.biject_to(expected.support)(torch.linspace(-1, 1, 6, dtype=torch.float64))
    assert float(Prior("lkj", (1.7,)).log_prob(factor)) == pytest.approx(float(expected.log_prob(factor)))


def test_a_change_of_units_changes_nothing_but_the_units():
    formula, table = "pressure ~ age + area + (age | clinic)", simulated(120, 6)
    one, data = prepared(formula, table=table)
    other, changed = prepared(
        formula, table=table.assign(pressure=1000 * table.pressure + 100, age=12 * table.age + 7)
    )
    at = points(one, 5)
    assert torch.allclose(one.log_density(at, data), other.log_density(at, changed) + 120 * math.log(1000))
    first, second = one.results.constrain(at), other.results.constrain(at)
    assert torch.allclose(second["age|clinic"], first["age|clinic"] * 1000 / 12)
    assert torch.allclose(second["beta"][:, 0] + 7 * second["beta"][:, 1], 1000 * first["beta"][:, 0] + 100)


@pytest.mark.parametrize(
    ("outcome", "terms", "options"),
    [
        ("pressure", "scale(years) + s(age, k=5) + (age | clinic)", {"parameters": {"sigma": "area"}}),
        ("claims", "poly(age, 2) + offset(log(years))", {"likelihood": "hurdle_poisson"}),
    ],
)
def test_weights_are_repeated_rows(outcome, terms, options):
    table = simulated(60, 4).eval("copies = nurse")  # some are 0
    one, data = prepared(f"{outcome} | weights(copies) ~ {terms}", table=table, **options)
    other, repeated = prepared(
        f"{outcome} ~ {terms}", table=table.loc[table.index.repeat(table.copies)], **options
    )
    at = 0.5 * points(one, 3)
    assert torch.allclose(one.log_density(at, data), other.log_density(at, repeated))
    assert torch.allclose(one.results.flatten(at), other.results.flatten(at), rtol=1e-4)


def test_a_smooths_coefficients_carry_the_penalty_on_its_second_derivative():
    table, grid = simulated(120, 6), np.linspace(20, 85, 6501)
    dataset = as_dataset(table, Formula("pressure ~ s(age, by=area, k=7)"))
    basis = dataset.layout.transform(pd.DataFrame({"age": grid, "area": "farm"}))
    second = np.diff(basis["smooth s(age, k=7):area=farm"], 2, 0)
    penalty = second.T @ second
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-3)
    assert not basis["smooth s(age, k=7):area=town"].any()
    assert dataset.schema.labels["x"][1:4] == ["area=farm", "area=town", "age:area=city"]


@pytest.mark.parametrize("dense_effects", [96, 5])
def test_the_density_with_smooths_and_a_formula_for_sigma(dense_effects, monkeypatch):
    monkeypatch.setattr(predictor, "_DENSE_EFFECTS", dense_effects)
    priors = {"centred_intercept": "normal(100, 30)", "beta": "normal(0, 4)", "sigma~beta": "normal(0, 0.1)"}
    priors |= {"sigma~intercept": "normal(2, 1)", "sd": "exponential(0.2)", "sigma~sd": "exponential(3)"}
    formula, table = "pressure ~ s(age, k=6) + s(years, k=5)", simulated(120, 6)
    target, data = prepared(formula, parameters={"sigma": "sigma ~ age + (1 | nurse)"}, priors=priors)
    (point,) = 0.5 * points(target)
    z = {name: value.numpy() for name, value in target.results.constrain(point).items()}
    beta, smooths = z["beta"], ["s(age, k=6)", "s(years, k=5)"]
    line = beta[0] + table[["age", "years"]] @ beta[1:3]
    mean = line + sum(data[f"smooth {name}"].numpy() @ z[name] for name in smooths)
    sigma = np.exp(beta[3] + beta[4] * table.age + z["sigma~intercept|nurse"][table.nurse])
    effects = zip(z["sd"], [*smooths, "sigma~intercept|nurse"], strict=True)
    expected = (
        stats.norm(mean, sigma).logpdf(table.pressure).sum()
        + stats.norm([100, 0, 0, 2, 0], [30, 4, 4, 1, 0.1]).logpdf([line.mean(), *beta[1:]]).sum()
        + stats.expon(scale=[5, 5, 1 / 3]).logpdf(z["sd"]).sum()
        + sum(stats.norm(0, sd).logpdf(z[name]).sum() for sd, name in effects)
    )
    volume = torch.func.jacrev(target.results.flatten)(point).slogdet().logabsdet
    assert float(target.log_density(point, data) - volume) == pytest.approx(expected, abs=1e-7)


def test_priors_that_are_stated_alike_are_alike_and_say_where_they_hold():
    def stated(**priors):
        target, _ = prepared("pressure ~ age + (age | clinic)", priors=priors)
        return target.model._statement(target.schema).priors, target.log_prior(points(target)).item()

    default, written = stated(), stated(cor="lkj(2)")
    assert default == written and default[0]["cor[clinic]"].endswith("are at their means")
    assert default[0]["beta[intercept]"].endswith("at the columns' means")
    at_zero = stated(sd="exponential(1)", intercept="normal(0, 99)")[0]
    assert at_zero["cor[clinic]"].endswith("are 0") and at_zero["sd[intercept|clinic]"].endswith("are 0")
    assert at_zero["beta[intercept]"] == "normal(0, 99), where every column is 0"


def test_smooths_links_and_censoring_compile():
    formula = "cost | cens(nurse - 1 - (nurse > 3), 2 * cost) + weights(years) ~ s(age, k=4)"
    target, data = prepared(formula, "weibull", link="sqrt", parameters={"shape": "area"})
    density, at = FullDensity(target, Rows(data)), 0.1 * points(target, 8)
    for found, expected in zip(density.compile(at)(at), value_and_gradient(density.whole, at), strict=True):
        assert expected.isfinite().all() and torch.allclose(found, expected)
