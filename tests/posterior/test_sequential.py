import logging

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from torch.distributions import Categorical, Normal, Poisson

import inclusive_vi as ivi
from benchmarks.tools.exact_filters import Linear
from inclusive_vi.data import Series
from inclusive_vi.models import LinearGaussian, LinearSystem, StateSpaceModel
from inclusive_vi.objectives import MSC, AdaptiveSMC

STEPS, NAMES = 80, ("mu", "phi", "sigma", "noise")


def simulate(seed, steps=STEPS):
    random, state = np.random.default_rng(seed), [0.0]
    for _ in range(steps):
        state.append(0.85 * state[-1] + random.normal())
    return np.array(state[1:]) + random.normal(size=steps)


@pytest.fixture(scope="module")
def frame():
    """A series whose maximum is interior, on two very different scales, once with a gap."""
    dates = pd.date_range("2010-01-01", periods=STEPS, freq="MS").strftime("%Y-%m")
    frame = pd.DataFrame({"month": dates, "large": 5e4 + 1e3 * simulate(0), "small": 1e-3 * simulate(0)})
    frame.loc[30:33, "small"] = np.nan
    return frame


@pytest.fixture(scope="module")
def posterior(frame):
    table, objective = ivi.Table(frame, layout=Series()), MSC(ivi.kernels.CSMC(chains=32))
    return ivi.fit(LinearGaussian(), table, objective=objective, max_steps=240, stop=False)


def exact(posterior, frame, name):
    """The oracle at the learned parameters, with mu and the centred series."""
    mu, *rest = (posterior.summary().loc[f"{key}[{name}]", "mean"] for key in NAMES)
    return Linear.stationary(*rest), mu, frame[[name]].to_numpy() - mu


@pytest.mark.parametrize("name", ["large", "small"])
def test_parameters_and_their_errors_match_kalman_maximum_likelihood(posterior, frame, name):
    y, scale = frame[[name]].to_numpy(), frame[name].std()

    def loss(point):
        oracle = Linear.stationary(np.tanh(point[1]), *np.exp(point[2:]))
        return -oracle.filter(y / scale - point[0])[0]

    best = minimize(loss, [np.nanmean(y) / scale, 1.0, -0.7, -0.7], tol=1e-4).x
    steps = 1e-3 * np.eye(4)
    second = [
        [loss(best + a + b) - loss(best + a) - loss(best + b) + loss(best) for a in steps] for b in steps
    ]
    estimates = np.array([best[0] * scale, np.tanh(best[1]), *scale * np.exp(best[2:])])
    errors = np.diag(np.linalg.inv(np.array(second) / 1e-6)) ** 0.5 * [
        scale,
        1 - estimates[1] ** 2,
        *estimates[2:],
    ]
    ours = posterior.summary().loc[[f"{key}[{name}]" for key in NAMES]]
    assert (abs(ours["mean"] - estimates) < 0.2 * errors).all()
    assert ours["sd"].to_numpy() == pytest.approx(errors, rel=0.2)


@pytest.mark.parametrize("name", ["large", "small"])
def test_states_and_evidence_match_the_kalman_smoother(posterior, frame, name):
    oracle, mu, y = exact(posterior, frame, name)
    mean, covariance = oracle.moments(y)
    sd = np.diag(covariance) ** 0.5
    ours, metrics = (
        posterior.summary().loc[[f"state[{name},{month}]" for month in frame.month]],
        posterior.metrics(),
    )
    assert metrics["trusted"]
    assert (abs(ours["mean"] - mu - mean) < 4.5 * ours["mcse"]).all()
    assert ours["sd"].to_numpy() == pytest.approx(sd, rel=0.08)
    assert (abs(ours["q95"] - (mu + mean + 1.645 * sd)) < 0.22 * sd).all()
    error = metrics["log_evidence_error_by_series"][name]
    assert abs(metrics["log_evidence_by_series"][name] - oracle.filter(y)[0]) < 4 * error < 0.1
    assert metrics["elbo"] < metrics["log_evidence"] < metrics["cubo"]
    (bands,) = posterior.pictures()
    assert bands.positions == list(frame.month)
    assert (abs(bands.low[bands.panels.index(name)].numpy() - (mu + mean - 1.645 * sd)) < 0.22 * sd).all()


@pytest.mark.parametrize("rows", [None, 50])
def test_forecasts_match_the_kalman_filter(posterior, frame, rows):
    table = posterior.predict(None if rows is None else frame[:rows].iloc[::-1], horizon=3)
    oracle, mu, y = exact(posterior, frame, "large")
    ahead = oracle.filter(np.concatenate([y[:rows], np.full((3, 1), np.nan)]))[1][-3:]
    mean = mu + np.array([mean.item() for mean, _ in ahead])
    sd = np.array([(covariance + oracle.noise).item() for _, covariance in ahead]) ** 0.5
    ours = table[table.series == "large"]
    assert list(ours.date) == (list(frame.month[50:53]) if rows else ["2016-09", "2016-10", "2016-11"])
    assert (abs(ours["mean"] - mean) < 0.07 * sd).all()
    assert ours["sd"].to_numpy() == pytest.approx(sd, rel=0.04)
    assert (abs(ours["q05"] - (mean - 1.645 * sd)) < 0.15 * sd).all()


def test_a_saved_posterior_works_without_its_data(posterior, frame, tmp_path):
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt")
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    pd.testing.assert_frame_equal(loaded.predict(horizon=2), posterior.predict(horizon=2))
    assert torch.equal(*(fit.sample(5, correct=False, seed=1)["state"] for fit in (loaded, posterior)))
    with pytest.warns(ivi.InclusiveVIWarning, match="some repeat"):
        loaded.sample(2200)
    draws = ivi.load(tmp_path / "fit.pt", data=frame).sample(2200)["state"]
    assert draws.shape == (2200, 2, STEPS)
    assert len(draws.flatten(1).unique(dim=0)) == 2200


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        (None, {"horizon": 0}, "horizon must be"),
        (None, {"draws": 3}, "only horizon"),
        ({"y": np.zeros((3, 20))}, {}, r"shape \(2, steps\)"),
        (pd.DataFrame({"month": ["2020-01"], "large": [1.0]}), {}, "'small'"),
    ],
)
def test_bad_forecast_requests_are_refused(posterior, data, options, reason):
    with pytest.raises(ivi.InclusiveVIError, match=reason):
        posterior.predict(data, **options)


def test_new_rows_that_only_continue_the_series_warn(posterior, frame):
    with pytest.warns(ivi.InclusiveVIWarning, match="new table alone"):
        posterior.predict(frame[:3].assign(month=["2016-09", "2016-10", "2016-11"]))


def test_vector_states_and_observations_match_the_kalman_filter():
    y = np.stack([simulate(3, 20), simulate(4, 20)], 1)
    moves, shows = np.array([[0.8, 0.1], [0.0, 0.8]]), np.array([[1.0, 0.0], [0.3, 1.0]])
    model = LinearSystem(transition_matrix=moves, emission_matrix=shows)
    posterior = ivi.fit(model, {"y": y[None]}, max_steps=20, stop=False)
    theta = {name: value[0].detach().numpy() ** 2 for name, value in model.theta.items()}
    oracle = Linear(
        theta["initial_sd"] * np.eye(2), moves, np.diag(theta["sigma"]), shows, np.diag(theta["noise"])
    )
    log_likelihood, filtered = oracle.filter(y)
    evidence, (mean, covariance) = posterior.evidence(), filtered[-1]
    assert abs(evidence.estimate - log_likelihood) < 4 * evidence.standard_error < 0.2
    assert abs(posterior.summary().loc["state[0,19,1]", "mean"] - mean[1]) < 0.1 * covariance[1, 1] ** 0.5
    ahead = posterior.predict(horizon=1).iloc[0]
    assert abs(ahead["mean[1]"] - (shows @ moves @ mean)[1]) < 0.1 * ahead["sd[1]"]
    assert posterior.pictures()[0].panels == ["0[0]", "0[1]"]


class BadlyStarted(LinearGaussian):
    def starts(self, y):
        return [{"mu": 3.0, "noise": 0.4}]


class Squared(StateSpaceModel):
    """The data cannot tell the state's sign."""

    def initial(self, theta):
        return Normal(0.01, 3.0)

    def transition(self, theta, state):
        return Normal(state, 0.1)

    def emission(self, theta, state):
        return Normal(state.square(), 2.0)


class Rigid(Squared):
    def transition(self, theta, state):
        return Normal(state, 1e-3)

    def emission(self, theta, state):
        return Normal(state, 0.01)


class Unlinked(Squared):
    """Without validation, a negative rate makes a count of zero likelier than certain."""

    def emission(self, theta, state):
        return Poisson(state)


class Shifted(Squared):
    """A parameter that all series share, and that starts far from the data."""

    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(()))

    def emission(self, theta, state):
        return Normal(state + self.shift, 2.0)


@pytest.mark.parametrize(
    ("model", "y", "options", "reason"),
    [
        (Unlinked, np.zeros(4), {"warm_start": False}, "outside its support"),
        (Shifted, 20 + simulate(5, 10), {}, "parameters had not settled"),
        (BadlyStarted, simulate(5, 20), {}, "short of the likelihood's maximum"),
        (Squared, np.full(6, 9.0), {}, "miss part of the posterior"),
        (Rigid, np.ones(6), {"warm_start": False}, r"chains disagree about state\[0,"),
        (Squared, np.zeros(6), {"warm_start": False, "correction": "none"}, "Without correction"),
    ],
)
def test_a_wrong_answer_is_not_trusted(model, y, options, reason):
    with pytest.warns(ivi.InclusiveVIWarning, match=reason):
        posterior = ivi.fit(model(), {"y": y[None]}, max_steps=0, stop=False, **options)
    assert not posterior.diagnostics().trusted


def test_adaptive_smc_climbs_and_is_never_compiled(caplog):
    with caplog.at_level(logging.INFO, "inclusive_vi"):
        posterior = ivi.fit(
            BadlyStarted(),
            {"y": simulate(5, 20)[None]},
            objective=AdaptiveSMC(),
            max_steps=60,
            stop=False,
            compile=True,
        )
    first, *_, last = (entry["smc_bound"] for entry in posterior.fitted.record.history)
    assert last > first + 3
    assert "without compilation" in caplog.text
    assert posterior.fitted.preview().scalars["log_evidence"] == pytest.approx(
        posterior.evidence().estimate, abs=0.5
    )


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_second_fit_of_the_same_model_leaves_the_first_forecast_alone():
    model, y = LinearGaussian(), simulate(1, 10)[None]
    first = ivi.fit(model, {"y": y}, max_steps=0, warm_start=False)
    before = first.predict(horizon=2)
    ivi.fit(model, {"y": 10 * y + 100}, max_steps=0, warm_start=False)
    pd.testing.assert_frame_equal(first.predict(horizon=2), before)


class Die(Squared):
    def emission(self, theta, state):
        return Categorical(torch.tensor([0.2, 0.5, 0.3]).expand(*state.shape, 3))


@pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")
def test_a_forecast_of_classes_has_their_moments():
    found = ivi.fit(Die(), {"y": np.array([[0.0, 1.0, 2.0]])}, max_steps=0).predict(horizon=1)
    assert found[["mean", "sd"]].iloc[0].tolist() == pytest.approx([1.1, 0.7], abs=4 * 0.7 / 4096**0.5)
