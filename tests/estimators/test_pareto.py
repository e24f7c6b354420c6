import math

import pytest
import torch

from inclusive_vi.estimators.pareto import pareto_k, pareto_smoothed
from inclusive_vi.estimators.weights import Weights
from inclusive_vi.randomness import Noise


@pytest.mark.parametrize("count", [30, 100, 4000])
@pytest.mark.parametrize("spread", [0.2, 1.0, 5.0])
def test_agrees_with_arviz(count, spread):
    arviz = pytest.importorskip("arviz")
    log_weights = spread * Noise(0).normal((count,))
    assert float(pareto_k(log_weights)) == pytest.approx(
        float(arviz.psislw(log_weights.numpy())[1]), abs=1e-6
    )
    smoothed = pareto_smoothed(log_weights)[0].log_softmax(0)
    assert smoothed.numpy() == pytest.approx(arviz.psislw(log_weights.numpy())[0], abs=1e-6)


def test_recovers_known_shapes_column_by_column():
    shapes = torch.tensor([0.2, 0.5, 0.9]).double()
    log_weights = -shapes * Noise(1).uniform((100_000, 3)).log()
    error = (1 + shapes) / (3 * 100_000**0.5) ** 0.5
    assert ((pareto_k(log_weights) - shapes).abs() < 4 * error).all()


def test_degenerate_weights():
    assert pareto_k(torch.full((1000,), -3.0)) == 0
    assert pareto_k(-1e4 + 1e-12 * Noise(2).normal((1000,))) == 0
    assert pareto_k(torch.zeros(5)) == math.inf
    assert pareto_k(torch.tensor([0.0] + [-math.inf] * 99)) > 1
    assert pareto_k(torch.full((100,), math.nan)) == math.inf


def test_weights_count_nan_as_zero():
    weights = Weights(torch.tensor([1.0, 3.0, math.nan, 0.0]).log() - 1000)
    assert weights.normalised.tolist() == pytest.approx([0.25, 0.75, 0, 0], abs=1e-4)
    assert weights.effective_size == pytest.approx(1.6, abs=1e-3)
    assert weights.log_mean == pytest.approx(-1000, abs=1e-3)
    assert weights.zero_share == 0.5
