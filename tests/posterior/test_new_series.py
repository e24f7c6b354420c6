"""An encoder that is trained on minibatches of series, and its answers for new ones, against exact algorithms."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import inclusive_vi as ivi
from inclusive_vi.kernels import CSMC
from inclusive_vi.objectives import MSC
from tests.kernels import series_oracles as oracles
from tests.kernels.series_oracles import NAN, Driven, HiddenMarkov, Switching

pytestmark = pytest.mark.filterwarnings("ignore::inclusive_vi.InclusiveVIWarning")


def simulate(model, random, steps):
    """Some steps are missing, but never the first."""
    inputs, y, state, regime = random.normal(size=steps), np.zeros(steps), 0, 0
    for step in range(steps):
        if model is Driven:
            state = 0.8 * state + inputs[step] + 0.6 * random.normal() if step else random.normal()
            y[step] = state + 0.5 * random.normal()
        elif model is HiddenMarkov:
            state = random.choice(3, p=oracles.MOVES[state] if step else oracles.FIRST)
            y[step] = (-1.5, 0.0, 2.0)[state] + random.normal()
        else:
            regime = random.choice(2, p=oracles.SWITCHES[regime])
            state = 0.6 * state + regime + oracles.SHOCKS[regime] * random.normal()
            y[step] = state + oracles.SHIFTS[regime] + 0.5 * random.normal()
    y[1:][random.random(steps - 1) < 0.15] = NAN
    return {"y": y} | ({"inputs": inputs} if model is Driven else {})


def exact(model, parameters, y, inputs=None):
    """The log likelihood, and the mean and sd of each latent."""
    if model is Driven:
        total, mean, covariance = oracles.kalman(*parameters, y, inputs)
        return total, {"state": (mean, np.diag(covariance) ** 0.5)}
    if model is HiddenMarkov:
        total, chances = oracles.forward_backward(parameters, y)
        mean = chances @ np.arange(3)
        return total, {"state": (mean, (chances @ np.arange(3) ** 2 - mean**2) ** 0.5)}
    total, regimes, chances, means, covariances = oracles.enumerate_regimes(*parameters, y)
    mean, share = chances @ means, chances @ regimes
    variance = chances @ (means**2 + covariances.diagonal(0, 1, 2)) - mean**2
    return total, {"state": (mean, variance**0.5), "regime": (share, (share * (1 - share)) ** 0.5)}


STARTS = {Driven: (0.3, 0.3), HiddenMarkov: ((-0.7, 0.3, 1.0),), Switching: (0.3,)}


@pytest.fixture(scope="module", params=STARTS, ids=lambda model: model.__name__)
def case(request):
    model, random = request.param, np.random.default_rng(0)
    series = [simulate(model, random, steps) for steps in random.integers(3, 7, 96)]
    objective = MSC(CSMC(particles=6, chains=1), batch_size=48)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("inclusive_vi.structures.series._CHECKED_STEPS", 12)
        posterior = ivi.fit(
            model(*STARTS[model]), series, objective=objective, max_steps=100, learning_rate=0.03, stop=False
        )
    learned = torch.cat([value.detach().flatten() for value in posterior.model.parameters()]).numpy()
    return model, series, posterior, learned, [simulate(model, random, steps) for steps in (10, 1, 7)]


def test_parameters_are_within_two_standard_errors_of_maximum_likelihood(case):
    model, series, posterior, learned, _ = case
    best = minimize(lambda at: -sum(exact(model, at, **item)[0] for item in series), learned, tol=0.05)
    steps = 0.01 * np.eye(len(learned))

    def height(at):
        return sum(exact(model, at, **item)[0] for item in series)

    errors = (
        np.array([(2 * -best.fun - height(best.x + step) - height(best.x - step)) / 1e-4 for step in steps])
        ** -0.5
    )
    assert (abs(learned - best.x) < 2 * errors).all()
    assert (abs(np.ravel(STARTS[model]) - best.x) > 4 * errors).any()
    assert posterior.diagnostics().trusted
    assert type(posterior.fitted.approximation.family).__name__ == "TwistEncoder"


def test_states_and_scores_of_new_and_longer_series_are_exact(case):
    model, _, posterior, learned, new = case
    draws, scores = posterior.sample_rows(new, 2000, correct="auto", seed=0), posterior.score(new)
    assert not scores.flagged.any()
    close = []
    for number, item in enumerate(new):
        (total, moments), steps = exact(model, learned, **item), len(item["y"])
        assert abs(scores.log_evidence[number] - total) < min(
            0.2, 5 * scores.log_evidence_error[number] + 1e-6
        )
        for name, (mean, sd) in moments.items():
            own = draws[name][:, number].reshape(2000, 10).numpy()
            assert np.isnan(own[:, steps:]).all()
            unit = (
                sd if model is not HiddenMarkov and name == "state" else sd.clip(0.5)
            )  # a sure class has no sd
            close += [
                *(abs(own[:, :steps].mean(0) - mean) < 0.1 * unit)
                & (abs(own[:, :steps].std(0) - sd) < 0.1 * unit)
            ]
    assert np.mean(close) >= 0.95


@pytest.mark.parametrize("case", [Driven], indirect=True)
def test_missing_steps_are_filled_in_and_forecasts_take_inputs(case):
    *_, posterior, learned, (item, *_) = case
    y = np.concatenate([item["y"][:7], [NAN] * 3])
    mean, sd = exact(Driven, learned, y, item["inputs"])[1]["state"]
    # The padding at both ends is never read.
    padded = {"y": np.r_[NAN, y, 1e30][None], "inputs": np.r_[NAN, item["inputs"], NAN][None], "length": [11]}
    steps = posterior.predict(padded, correct="auto")
    ahead = posterior.predict(
        [{name: value[:7] for name, value in item.items()}], horizon=3, inputs=item["inputs"][None, 7:]
    )
    assert list(steps.step) == list(range(1, 11))
    assert list(steps.missing) == list(np.isnan(y))
    assert not steps.flagged.any()
    assert set(steps.correction) <= {"none", "filter", "csmc"}
    for table, part in ((steps, slice(None)), (ahead, slice(7, None))):
        assert (abs(table["mean"] - mean[part]) < 0.15 * sd[part]).all()
        assert table["sd"].to_numpy() == pytest.approx(np.hypot(sd[part], 0.5), rel=0.08)
    with pytest.raises(ivi.InclusiveVIError, match=r"inputs of the steps ahead.*\(1, 3\)"):
        posterior.predict([item], horizon=3)


@pytest.mark.parametrize("case", [Driven], indirect=True)
def test_a_series_that_the_encoder_gets_wrong_is_flagged_and_then_corrected(case):
    *_, posterior, learned, _ = case
    odd = {
        "y": np.array([0.0, 0.0, 4.0, -4.0, 4.0, NAN, 4.0, 0.0]),
        "inputs": np.array([0.0, 3, 0, 3, 0, 3, -3, 0]),
    }
    assert posterior.predict([odd], correct="none").flagged.all()
    (mean, sd), table = exact(Driven, learned, **odd)[1]["state"], posterior.predict([odd], correct="auto")
    assert table.correction[0] != "none"
    assert table.flagged.all() or (abs(table["state_mean[0]"] - mean) < 0.12 * sd).all()


@pytest.mark.parametrize("case", [Switching], indirect=True)
def test_a_saved_encoder_answers_without_its_training_series(case, tmp_path):
    *_, posterior, _, new = case
    posterior.save(tmp_path / "fit.pt")
    loaded = ivi.load(tmp_path / "fit.pt", model=Switching(0.3))
    assert loaded.score(new[1:]).equals(posterior.score(new[1:]))
    assert loaded.summary().equals(posterior.summary())
    assert loaded.predict(horizon=2).equals(posterior.predict(horizon=2))
    assert set(loaded.sample(50)["regime"].nan_to_num(0).unique().tolist()) == {0, 1}
