"""Predictions against a conjugate regression's closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Dirichlet, constraints

import inclusive_vi as ivi
from inclusive_vi.models import LinearRegression
from inclusive_vi.randomness import Noise

X = Noise(0).normal((12, 2)).numpy()
Y = X @ [1.0, -2.0] + Noise(1).normal((12,)).numpy()
NEW = np.array([[0.5, 0.5], [4.0, -3.0]])
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(2))
MEAN, SD = NEW @ COVARIANCE @ X.T @ Y, np.sqrt(1 + np.diag(NEW @ COVARIANCE @ NEW.T))


@pytest.fixture(scope="module")
def conjugate():
    return ivi.fit(LinearRegression(prior_scale=1.0, noise_scale=1.0, intercept=False), (X, Y))


def test_predictive_of_numbers(conjugate):
    predicted = conjugate.predict({"x": NEW})
    assert ((predicted["mean"] - MEAN).abs() < 4 * SD / 2000**0.5).all()
    assert predicted["sd"].to_numpy() == pytest.approx(SD, rel=0.06)
    assert ((predicted["q95"] - stats.norm.ppf(0.95, MEAN, SD)).abs() < 4 * 2.11 * SD / 2000**0.5).all()


def test_log_predictive_density_and_evidence(conjugate):
    density, _ = conjugate.fitted.score_rows({"x": torch.tensor(NEW), "y": torch.tensor(MEAN + 1)})
    assert density.numpy() == pytest.approx(stats.norm.logpdf(1, 0, SD), abs=0.08)
    exact = stats.multivariate_normal(np.zeros(12), X @ X.T + np.eye(12)).logpdf(Y)
    assert conjugate.evidence().estimate == pytest.approx(exact, abs=0.005)


def test_seeds_of_sample(conjugate):
    assert torch.equal(conjugate.sample(5, seed=1)["beta"], conjugate.sample(5, seed=1)["beta"])
    assert not torch.equal(conjugate.sample(5)["beta"], conjugate.sample(5)["beta"])


def test_no_correction_may_be_spelled_as_fit_spells_it(conjugate):
    assert torch.equal(*(conjugate.sample(5, correct=word, seed=1)["beta"] for word in ("none", False)))


@pytest.mark.parametrize(("new", "message"), [({"x": np.zeros((2, 3))}, "shape"), ({"z": NEW}, "lacks 'x'")])
def test_unusable_new_rows(conjugate, new, message):
    with pytest.raises(ivi.InclusiveVIError, match=message):
        conjugate.predict(new)


def test_classes_come_back_under_their_names():
    frame = pd.DataFrame({"dose": X[:, 1], "outcome": np.where(Y > 0, "yes", "no")})
    posterior = ivi.fit("ProbitRegression", ivi.Table(frame, target="outcome"))
    predicted = posterior.predict(pd.DataFrame({"dose": [-3.0, 3.0]}))
    assert predicted["prediction"].tolist() == ["yes", "no"]
    beta = posterior.sample(4000)["beta"].numpy()
    chances = stats.norm.cdf(beta[:, 0] + beta[:, 1] * (-3 - X[:, 1].mean()) / X[:, 1].std())
    assert predicted["probability"][0] == pytest.approx(chances.mean(), abs=4 * chances.std() / 1300**0.5)


def test_the_fits_code_for_a_missing_cell_holds_for_new_rows():
    frame = pd.DataFrame({"dose": X[:, 1], "outcome": Y})
    posterior = ivi.fit(
        "LinearRegression", ivi.Table(frame, target="outcome", missing_values=[-999]), max_steps=0, stop=False
    )
    with pytest.raises(ivi.InclusiveVIError, match="dose"):
        posterior.predict(pd.DataFrame({"dose": [1.0, -999.0]}))


class Die(ivi.Model):
    def latents(self, schema):
        return {"chances": ivi.Latent(shape=(3,), support=constraints.simplex)}

    def log_prior(self, z):
        return Dirichlet(torch.ones(3)).log_prob(z["chances"])

    def predictive(self, z, data):
        return Categorical(z["chances"])

    def forecast(self):
        """A method of the user's own, which is no hook."""


def test_several_classes_get_the_dirichlet_posteriors_chances():
    counts = np.array([9, 29, 19])
    found = ivi.fit(Die(), {"y": np.repeat([0, 1, 2], counts)}, max_steps=25, stop=False).predict(
        {"y": np.zeros(2, dtype=int)}
    )
    exact = stats.rv_discrete(values=([0, 1, 2], (counts + 1) / 60))
    assert found.filter(like="probability").to_numpy() == pytest.approx(np.tile(exact.pk, (2, 1)), abs=0.01)
    assert found[["mean", "sd"]].iloc[0].tolist() == pytest.approx([exact.mean(), exact.std()], abs=0.02)
    assert found["prediction"].tolist() == [1, 1]
