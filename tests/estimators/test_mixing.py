import pytest
import scipy.stats
import torch
from torch.distributions import Normal

from inclusive_vi.estimators.bridge import bridge_evidence
from inclusive_vi.estimators.mixing import (
    drift,
    errors_by_chance,
    mean_and_error,
    rank_diagnostics,
    split_r_hat,
)
from inclusive_vi.randomness import Noise


def autoregression(steps, chains, quantities, correlation):
    shocks = Noise(0).normal((steps, chains, quantities))
    values = [shocks[0]]
    for shock in shocks[1:]:
        values.append(correlation * values[-1] + (1 - correlation**2) ** 0.5 * shock)
    return torch.stack(values)


def test_error_allows_for_autocorrelation():
    _, error = mean_and_error(autoregression(400, 64, 50, 0.8))
    assert error.mean() == pytest.approx((9 / (400 * 64)) ** 0.5, rel=0.05)  # (1 + 0.8) / (1 - 0.8) = 9


def test_r_hat_agrees_with_arviz():
    arviz = pytest.importorskip("arviz")
    values = autoregression(100, 8, 1, 0.9)
    expected = float(arviz.rhat(values[..., 0].T.numpy(), method="split"))
    assert float(split_r_hat(values)) == pytest.approx(expected)


def test_drift_finds_a_shared_trend():
    values = autoregression(100, 64, 1, 0.0)
    values[50:] += 0.3
    shift, error = drift(values)
    assert abs(shift - 0.3) < 4 * error < 0.15


def test_bridge_is_right_where_importance_weights_have_no_variance():
    def log_weight(points):
        return 7.0 + Normal(0.0, 1.0).log_prob(points).sum(-1) - Normal(0.5, 0.5).log_prob(points).sum(-1)

    noise, scores = Noise(1), []
    for _ in range(100):
        proposed, visited = 0.5 + 0.5 * noise.normal((2000, 4)), noise.normal((30, 64, 4))
        estimate, error = bridge_evidence(log_weight(proposed), log_weight(visited))
        scores.append((estimate - 7.0) / error)
    assert torch.tensor(scores).mean() == pytest.approx(0, abs=0.4)
    assert torch.tensor(scores).std() == pytest.approx(1, abs=0.28)


@pytest.mark.parametrize(("quantities", "chains"), [(500, 32), (5000, 32), (10**5, 64)])
def test_thousands_of_quantities_raise_no_more_false_alarms_than_a_few(quantities, chains):
    rate = 2 * quantities * scipy.stats.t(chains - 1).sf(errors_by_chance(quantities, chains))
    assert rate == pytest.approx(1e-3, rel=0.1)


def test_rank_diagnostics_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    shocks, values = Noise("ranks").normal((400, 6, 3)), [torch.zeros(6, 3).double()]
    for shock in shocks:
        values.append(torch.tensor([0.0, 0.8, 0.5]) * values[-1] + shock)
    values = torch.stack(values[1:])
    values[..., 1] = (3 * values[..., 1]).exp()
    values[:, 0, 2] *= 3  # which only the folded R-hat sees
    for column, (bulk, tail, r_hat) in zip(
        values.permute(2, 1, 0).numpy(), rank_diagnostics(values).mT.tolist(), strict=True
    ):
        assert bulk == pytest.approx(float(arviz.ess(column, method="bulk")), rel=0.03)
        assert tail == pytest.approx(float(arviz.ess(column, method="tail", prob=(0.05, 0.95))), rel=0.05)
        assert r_hat == pytest.approx(float(arviz.rhat(column)), abs=0.002)
