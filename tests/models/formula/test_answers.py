"""Expected outcomes, contrasts and the report, against closed forms."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import inclusive_vi as ivi
from inclusive_vi.cli import main
from inclusive_vi.models import Formula
from inclusive_vi.report import predictive_check
from inclusive_vi.report.effects import effect_curves, effect_sweeps, effects
from inclusive_vi.report.estimates import Summaries, estimates_section
from inclusive_vi.report.leave_one_out import leave_one_out
from tests.models.formula.cases import CLASSES, simulated

BRIEF = {"max_steps": 2, "stop": False, "warm_start": False, "correction": "none", "compile": False}
TABLE = simulated(60, 4).assign(arm=["no", "yes", "yes"] * 20, error=lambda rows: 8 + 2 * rows.years)

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


def design(rows):
    treated = (rows.arm == "yes").to_numpy()
    return np.column_stack([np.ones(len(rows)), rows.age, treated, rows.age * treated])


def exact(rows):
    """The mean and covariance of the coefficients."""
    scaled = design(rows) / rows.error.to_numpy()[:, None]
    covariance = np.linalg.inv(scaled.T @ scaled + np.eye(4) / 200**2)
    return covariance @ scaled.T @ (rows.pressure / rows.error), covariance


def assert_normal(found, loadings, level=0.95):
    """That each row of `found` summarises one row of `loadings` times the coefficients."""
    mean, covariance = exact(TABLE)
    expected = stats.norm(loadings @ mean, np.sqrt(np.einsum("ij,jk,ik->i", loadings, covariance, loadings)))
    assert (np.abs(found["mean"] - expected.mean()) < 0.09 * expected.std()).all()  # 4 errors of 2,000 draws
    assert (np.abs(found[f"q{100 * level:g}"] - expected.ppf(level)) < 0.25 * expected.std()).all()
    np.testing.assert_allclose(found["sd"], expected.std(), rtol=0.065)


@pytest.fixture(scope="module")
def linear():
    priors = dict.fromkeys(["intercept", "beta"], "normal(0, 200)")
    return ivi.fit(Formula("pressure | se(error) ~ age * arm", priors=priors), TABLE, compile=False)


@pytest.fixture(scope="module")
def herds():
    table = TABLE.eval("misses = tries - hits")
    return ivi.fit(Formula("cbind(hits, misses) | weights(nurse) ~ age + (1 | clinic)"), table, **BRIEF)


def test_the_expected_outcome_has_no_noise(linear):
    found = linear.predict(TABLE[:3], of="mean", interval=0.95, draws=500)
    assert_normal(found, design(TABLE[:3]), 0.975)
    np.testing.assert_allclose(found.filter(like="draw").std(axis=1), found["sd"], rtol=0.13)
    noisy = linear.predict(TABLE[:3], interval=0.5)
    np.testing.assert_allclose(
        noisy["q75"] - noisy["q25"], 1.349 * np.hypot(found["sd"], TABLE.error[:3]), rtol=0.11
    )


def test_contrasts_are_averaged_over_the_rows(linear):
    change = pd.DataFrame(design(TABLE.assign(arm="yes")) - design(TABLE.assign(arm="no")))
    assert_normal(linear.contrast("arm", ("no", "yes")), change.mean().to_numpy()[None])
    by_area = linear.contrast("arm", ("no", "yes"), by="area")
    assert_normal(by_area, change.groupby(TABLE.area).mean().to_numpy())
    assert by_area.index[1] == "arm: yes - no, area=farm" and list(by_area) == list(linear.summary())
    old = linear.contrast("age", (40, 50, 70), data={"arm": ["yes"], "error": [1]})
    assert_normal(old, np.outer([10, 30], [0, 1, 0, 1]))


def test_the_command_line_gives_the_same(linear, tmp_path, capsys):
    linear.save(fit := str(tmp_path / "fit.pt"))
    TABLE.to_csv(rows := str(tmp_path / "rows.csv"), index=False)

    def run(command, flags):
        assert (
            main(
                [command, "--ckpt_path", fit, "--data.path", rows, "--output", f"{rows}.out", *flags.split()]
            )
            == 0
        )
        return pd.read_csv(f"{rows}.out")

    found = run("contrast", "--column arm --values [no,yes] --by area --ratio true --interval 0.5")
    expected = linear.contrast("arm", ("no", "yes"), "area", ratio=True, interval=0.5).reset_index()
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)
    assert_normal(run("contrast", "--column age --values [40,50.5]"), np.array([[0, 10.5, 0, 7]]))
    assert_normal(run("predict", "--of mean --groups none --interval 0.8")[:3], design(TABLE[:3]), 0.9)


def test_leave_one_out_is_that_of_refits(linear):
    expected = []
    for row, x in zip(TABLE.itertuples(), design(TABLE), strict=True):
        mean, covariance = exact(TABLE.drop(row.Index))
        expected.append(stats.norm(x @ mean, np.sqrt(x @ covariance @ x + row.error**2)).logpdf(row.pressure))
    without, within, shape = leave_one_out(linear.fitted)
    assert np.median(np.abs(without.numpy() - expected)) < 0.01 and (within - without).sum() > 1
    assert float(without[shape < 0.7].sum()) == pytest.approx(np.array(expected)[shape < 0.7].sum(), abs=0.25)


def chances(posterior, age, typical=False):
    """(draws, rows), from the draws that a contrast uses."""
    fit = posterior.fitted
    z = {
        name: value.numpy()
        for name, value in fit.target.results.constrain(fit.chains.draws[-128:].flatten(0, 1)).items()
    }
    effects = z["intercept|clinic"][:, TABLE.clinic.str[1:].astype(int)] * (not typical)
    return special.expit(z["beta"] @ [[1], [age]] + effects)


def test_a_risk_ratio_weighs_the_rows_and_a_typical_group_has_no_effect(herds):
    for groups in ("own", "none"):
        young, old = (chances(herds, age, groups == "none") @ TABLE.nurse for age in (40, 60))
        found = herds.contrast("age", (40, 60), ratio=True, groups=groups)
        assert found["mean"]["age: 60 / 40"] == pytest.approx((old / young).mean())
    with pytest.warns(ivi.InclusiveVIWarning, match="for one trial"):
        found, expected = herds.predict({"age": [40]}, of="mean", groups="none"), chances(herds, 40, True)
    assert abs(found["mean"][0] - expected.mean()) < 0.09 * expected.std()


def test_effects_are_chances_averaged_over_all_rows(herds):
    assert "all the training rows" in effects(herds.fitted, herds.summary())
    (sweep,), _ = effect_sweeps(herds.fitted, herds.summary(), 60)
    (curve,), outcome, _ = effect_curves(herds.fitted, [sweep], 2000)
    expected = np.average(chances(herds, sweep.values[0]), 1, TABLE.nurse)
    assert outcome == "hits per trial" and abs(curve[:, 0].mean() - expected.mean()) < 0.1 * expected.std()


def test_the_report_has_odds_ratios_and_sorted_groups(herds):
    summary = herds.summary()
    page = re.sub("<[^>]*>", " ", estimates_section(herds.fitted, Summaries.of(herds.fitted)))
    ratio = re.search(r"Odds ratio.*? age +(\S+)", page, re.DOTALL)[1]
    assert float(ratio) == pytest.approx(np.exp(summary["q50"]["beta[age]"]), abs=0.01)
    groups = summary["q50"].filter(regex=r"^intercept\|").sort_values(ascending=False)
    assert re.findall(r"intercept\|clinic\[\w+\]", page) == list(groups.index)


def test_trials_that_cbind_spells_out_need_no_outcome():
    posterior = ivi.fit(Formula("cbind(hits, tries - hits) ~ age"), TABLE, **BRIEF)
    one, many = posterior.predict({"age": [50, 50], "tries": [1, 20]})["mean"]
    assert many == pytest.approx(20 * one)


def test_a_contrast_of_classes_has_a_row_for_each():
    posterior = ivi.fit(Formula("grade ~ age", classes=CLASSES, link="probit"), TABLE, **BRIEF)
    found = posterior.contrast("age", (40, 60))
    young, old = posterior.predict({"age": [40, 60]}, of="mean")[
        [f"mean[{name}]" for name in CLASSES]
    ].to_numpy()
    assert found.index[-1] == "age: 60 - 40, chance of top"
    assert (np.abs(found["mean"] - (old - young)) < 0.09 * found["sd"]).all()


def test_censored_outcomes_are_completed_for_the_check():
    batch = {
        "y": torch.tensor([1.0, 5, 5, 2, 9]),
        "censored": torch.tensor([0, 1, -1, 2, 1]),
        "upper": torch.full((5,), 4),
    }
    drawn = torch.tensor([[6.0], [3], [7]]).expand(3, 5)
    assert predictive_check._completed(batch, drawn).tolist() == [1, 6, 3, 3, 9]


def test_bayes_factors_under_default_priors_come_with_a_warning(linear):
    other = ivi.fit(Formula("pressure | se(error) ~ age + years"), TABLE, **BRIEF)
    with pytest.warns(ivi.InclusiveVIWarning, match=r"default priors of .*'beta\[years\]', which"):
        ivi.compare(linear, other)
    with pytest.raises(ivi.InclusiveVIError, match="different observations"):
        ivi.compare(linear, ivi.fit(Formula("pressure | weights(years) ~ age"), TABLE, **BRIEF))


def test_single_precision_gives_the_least_squares_slope():
    posterior = ivi.fit(Formula("pressure ~ age"), TABLE, dtype="float32", compile=False)
    found = posterior.summary().loc["beta[age]"]
    assert abs(found["mean"] - np.polyfit(TABLE.age, TABLE.pressure, 1)[0]) < 0.1 * found["sd"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict(TABLE, of="means"), "Did you mean 'mean'"),
        (lambda fit: fit.predict(TABLE, groups="all"), "Unknown groups"),
        (lambda fit: fit.predict(TABLE, interval=95), "between 0 and 1"),
        (lambda fit: fit.contrast("years", (0, 1)), "does not depend on 'years'"),
        (lambda fit: fit.contrast("age", 1), "two values"),
        (lambda fit: fit.contrast("arm", ("no", "maybe")), "'maybe'"),
        (lambda fit: fit.contrast("age", (0, 1), by="aera"), "Did you mean 'area'"),
    ],
)
def test_bad_questions_are_named(linear, ask, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        ask(linear)
