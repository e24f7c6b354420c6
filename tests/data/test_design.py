"""From a formula and a table to tensors."""

import numpy as np
import pandas as pd
import pytest
from formulae import design_matrices

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.modelling.target import Target
from inclusive_vi.models import Formula
from tests.models.formula.cases import simulated

TABLE = simulated(90, 4).assign(sex=["f", "m"] * 45, same=1, **{"body mass": np.arange(90.0)})


def load(formula, table=TABLE, **options):
    model = Formula(formula, **options)
    dataset = as_dataset(table, model)
    Target(model, dataset.schema)
    return dataset


def spans(first, second):
    return np.allclose(first @ np.linalg.lstsq(first, second)[0], second)


@pytest.mark.parametrize(
    "terms",
    ["age * area", "area * sex", "area:sex", "0 + area + sex", "age:area", "area / age", "(age + years + sex)**2",
     "area * sex - area:sex", "bs(age, df=6)", "C(nurse) + log(years)", "poly(age, 3)", "sex * age * years"],
)  # fmt: skip
def test_the_columns_span_what_the_librarys_own_do(terms):
    ours = load(f"pressure ~ {terms}").train.take()["x"].numpy()
    theirs = design_matrices(
        f"pressure ~ {terms}", TABLE, extra_namespace={"log": np.log}
    ).common.design_matrix
    assert ours.shape == theirs.shape and spans(ours, theirs) and spans(theirs, ours)


@pytest.mark.parametrize(
    ("term", "name", "expected"),
    [
        ("I(-age^2)", "I(-age^2)", -(TABLE.age**2)),
        ("I(2 * (age + years) / 1e3)", "I(2 * (age + years) / 1000.0)", (TABLE.age + TABLE.years) / 500),
        ("np.sqrt(`body mass`)", "np.sqrt(body mass)", np.sqrt(np.arange(90))),
        ("I(area != 'farm')", "I(area != 'farm')", TABLE.area != "farm"),
        ("center(AGE)", "center(AGE)", TABLE.age - TABLE.age.mean()),
        ("C(area, ref='town')", "area=farm", TABLE.area == "farm"),
        ("age * sex", "age:sex=m", TABLE.age * (TABLE.sex == "m")),
    ],
)
def test_a_column_has_its_name_and_values(term, name, expected):
    dataset = load(f"pressure ~ {term}")
    assert dataset.schema.labels["x"][-1] == name
    assert np.allclose(dataset.train.take()["x"][:, -1], np.asarray(expected, float))


def test_a_natural_spline_is_the_textbook_one_beyond_the_data_too():
    layout, knots = load("pressure ~ ns(age, df=3)").layout, np.quantile(TABLE.age, [0, 1 / 3, 2 / 3, 1])
    ages = np.linspace(0, 120, 50)
    cubes = np.maximum(ages[:, None] - knots, 0) ** 3
    scaled = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    textbook = np.column_stack([np.ones(50), ages, scaled[:, :-1] - scaled[:, -1:]])
    assert spans(layout.transform(pd.DataFrame({"age": ages}))["x"].numpy(), textbook)


def test_nested_groups_are_codes_of_the_combinations_that_occur():
    dataset = load("pressure ~ (1 | clinic / nurse) + (0 + age | clinic)")
    labels, data = dataset.schema.labels, dataset.train.take()
    pairs = (TABLE.clinic + ":" + TABLE.nurse.astype(str)).tolist()
    assert [labels["group clinic:nurse"][code] for code in data["group clinic:nurse"]] == pairs
    assert labels["group clinic:nurse"] == sorted(set(pairs))
    assert labels["slopes clinic"] == labels["sets clinic"] == ["intercept", "age"]


@pytest.mark.parametrize(
    ("outcome", "likelihood", "values"),
    [
        ("pressure", "normal", TABLE.pressure),
        ("whole", "normal", TABLE.pressure.round()),
        ("log(cost)", "normal", np.log(TABLE.cost)),
        ("visits", "negative_binomial", TABLE.visits),
        ("ill", "bernoulli", TABLE.ill == "yes"),
        ("area['farm']", "bernoulli", TABLE.area == "farm"),
        ("I(visits > 2)", "bernoulli", TABLE.visits > 2),
        ("area", "categorical", TABLE.area.map({"city": 0, "farm": 1, "town": 2})),
        ("size", "ordinal", TABLE.area.map({"city": 2, "farm": 0, "town": 1})),
        ("cbind(hits, misses)", "binomial", TABLE.hits),
        ("hits | trials(tries)", "binomial", TABLE.hits),
    ],
)
def test_the_likelihood_is_chosen_from_the_outcome_and_said(outcome, likelihood, values):
    size = pd.Categorical(TABLE.area, ["farm", "town", "city"], ordered=True)
    table = TABLE.assign(whole=TABLE.pressure.round(), misses=TABLE.tries - TABLE.hits, size=size)
    dataset = load(f"{outcome} ~ age", table)
    data = dataset.train.take()
    assert any(f"the likelihood is {likelihood}." in note for note in dataset.notes)
    assert np.allclose(data["y"], np.asarray(values, float))
    assert likelihood != "binomial" or np.array_equal(data["trials"], TABLE.tries)


def test_only_the_formulas_columns_need_be_clean(tmp_path):
    table = TABLE.assign(cost=["n/k", None, "1,5"] * 30, clinic=["1.1", "1.10"] * 45)
    table.loc[4, "age"] = np.nan
    table.to_csv(tmp_path / "dirty.csv", index=False)
    assert load("pressure ~ years + (1 | clinic)", tmp_path / "dirty.csv").schema.labels["group clinic"] == [
        "1.1",
        "1.10",
    ]
    with pytest.raises(ivi.InclusiveVIError, match="Missing value in row 6, column 'age'"):
        load("pressure ~ age", tmp_path / "dirty.csv")
    assert load("pressure ~ age", ivi.Table(table, missing="drop")).train.count == 89
    imputed = load("pressure ~ log(age)", ivi.Table(table, missing="impute")).train.take()["x"]
    assert float(imputed[4, 1]) == pytest.approx(np.log(table.age.mean()))


def test_columns_that_repeat_others_are_noted():
    assert "cannot tell 'I(2 * age)'" in " ".join(load("pressure ~ age + I(2 * age)").notes)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("pressure ~ eval('1')", {}, "cannot call 'eval'"),
        ("pressure ~ log(np.load('f'))", {}, "cannot call 'np.load'"),
        ("pressure ~ bs(age, df=print(1))", {}, "cannot call 'print'"),
        ("pressure ~ log(age)(years)", {}, "misplaced"),
        ("pressure ~ agee", {}, "No column 'agee'.*Did you mean 'age'"),
        ("pressure ~ body mass", {}, "'mass' was not expected.*back-quotes"),
        ("pressure ~ `body mass", {}, "back-quote is not closed"),
        ("pressure ~ age +", {}, "Cannot read the formula"),
        ("age + years", {}, "no ~"),
        ("pressure ~ age^2", {}, r"I\(x\*\*2\)"),
        ("pressure ~ pressure + age", {}, "is the outcome"),
        ("pressure ~ log(`body mass`)", {}, r"log\(body mass\) has no finite value in row 0.*body mass is 0"),
        ("pressure ~ log(age, 2)", {}, r"Write it as log\(column\)"),
        ("pressure ~ bs(age, knots=3)", {}, r"Write it as bs\(column, df=5, degree=3\)"),
        ("pressure ~ poly(nurse, 7)", {}, "In poly.*8 different values"),
        ("pressure ~ log(area)", {}, "row 0, column 'area'.*not a number"),
        ("pressure ~ same", {}, "'same' is the same in every"),
        ("same ~ age", {}, "nothing to explain"),
        ("pressure ~ (1 | same)", {}, "'same' has one level"),
        ("pressure ~ (1 | clinic) + (age | clinic)", {}, "Two group terms let 'intercept'"),
        ("pressure ~ age:(1 | clinic)", {}, "interaction"),
        ("pressure ~ C(area, ref='twon')", {}, "Did you mean 'town'"),
        ("cost ~ age", {"likelihood": "poisson"}, "'cost' is .* in row 0 .*needs counts"),
        ("I(claims - 1) ~ age", {"likelihood": "poisson"}, "is -1 in row .*needs counts"),
        ("claims ~ age", {"likelihood": "gamma"}, "is 0 in row .*above 0"),
        ("p(tries, hits) ~ age", {}, "more than hits"),
        ("cbind(tries, hits - tries) ~ age", {}, "more than hits"),
        ("p(hits, tries) ~ age", {"likelihood": "poisson"}, "^The poisson likelihood takes no trials"),
        ("hits ~ age", {"likelihood": "beta_binomial"}, "^The beta_binomial likelihood needs"),
        ("years ~ age", {"likelihood": "beta"}, "'years' is .* in row 0 .*beta likelihood .*below 1"),
        ("claims ~ age", {"likelihood": "weibull"}, "'claims' is 0 in row .*weibull likelihood"),
        ("wild ~ age", {"likelihood": "hurdle_gamma"}, "'wild' is -.* in row .*0 or above"),
        ("pressure | weights(wild) ~ age", {}, "'wild' is -.* in row .*cannot be negative"),
        ("pressure | weights(0 * age) ~ age", {}, "a weight of 0"),
        ("pressure | se(claims) ~ age", {}, "'claims' is 0 in row .*standard error"),
        ("pressure | se(years, 2) ~ age", {}, r"Write it as se\(error\)"),
        ("pressure | se(years) + se(age) ~ age", {}, "each once"),
        ("pressure | cens(nurse) ~ age", {}, "'nurse' is [234] in row .*codes of censoring"),
        ("pressure | cens(area) ~ age", {}, "'area' is '.*' in row 0 .*left, none, right"),
        ("pressure | cens(2 * same, age) ~ years", {}, "'age' is .* in row 0 .*above its start"),
        ("claims | cens(same) ~ age", {"likelihood": "poisson"}, "poisson likelihood. It takes normal, logn"),
        ("claims ~ age", {"link": "probit"}, "negative_binomial likelihood has no link 'probit'. Use log"),
        ("I(-cost) ~ age", {"link": "logg"}, "no link 'logg'"),
        ("claims ~ age", {"parameters": {"shape": "age"}}, "'shape', which .* are: dispersion"),
        ("pressure | se(years) ~ age", {"parameters": {"sigma": "age"}}, "are: none"),
        ("pressure ~ age", {"parameters": {"sigma": "pressure"}}, "is the outcome"),
        ("pressure ~ s(age, years)", {}, "a smooth is of one column"),
        ("pressure ~ s(age):area", {}, r"s\(x, by=group\)"),
        ("pressure ~ (s(age) | area)", {}, r"s\(x, by=group\)"),
        ("pressure ~ s(nurse, k=9)", {}, "needs 9 different values"),
        ("hits ~ age", {"likelihood": "binomial"}, r"p\(successes, trials\)"),
        ("area ~ age", {"likelihood": "bernoulli"}, "categorical or ordinal"),
        ("grade ~ age", {"likelihood": "ordinal"}, "order is not known"),
        ("grade ~ age", {"classes": ["low", "middle", "high"]}, "'top' in row .* none of the classes"),
        ("claims ~ age", {"likelihood": "poison"}, "Did you mean 'poisson'"),
        ("pressure ~ age", {"priors": {"agee": "normal(0, 1)"}}, "does not have. Did you mean 'age'"),
        ("pressure ~ age", {"priors": {"age": "normal(0, -1)"}}, r"normal\(location, scale\)"),
        ("pressure ~ age", {"priors": {"age": "gamma(1, 1)"}}, "'age' cannot have the prior"),
        ("pressure ~ age", {"priors": {"age": 3}}, "must be text"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        load(formula, **options)


def test_a_tables_own_choice_of_columns_is_refused():
    with pytest.raises(ivi.InclusiveVIError, match=r"leave out 'data.target'"):
        load("pressure ~ age", ivi.Table(TABLE, target="cost"))
