import pytest
import torch
from torch.distributions import Normal

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.modelling.model import LogDensity
from inclusive_vi.modelling.model_checks import settle_batching
from inclusive_vi.modelling.target import FullDensity, Target, value_and_gradient
from inclusive_vi.randomness import Noise


def draws_in_each_call(log_density, draws):
    dataset, calls = as_dataset(None), []
    target = Target(LogDensity(log_density, {"mu": ivi.Latent()}), dataset.schema)
    target.compiles = False
    settle_batching(target, dataset.train)
    whole = target.log_density
    target.log_density = lambda points, *rest: calls.append(len(points)) or whole(points, *rest)
    points = Noise(0).normal((draws, 1))
    values = FullDensity(target, dataset.train)(points)
    assert float(values[-1]) == pytest.approx(float(log_density({"mu": points[-1, 0]})))
    return calls


def test_data_inside_a_log_density_bounds_the_draws_in_a_call():
    y = torch.zeros(2**19, dtype=torch.float64)
    assert draws_in_each_call(lambda z: Normal(z["mu"], 1.0).log_prob(y).sum(), 20) == [8, 8, 4]


def test_work_that_all_draws_share_does_not():
    y = torch.ones(2**19, dtype=torch.float64)
    assert draws_in_each_call(lambda z: -((z["mu"] - (2 * y).mean()) ** 2), 2000) == [2000]


def test_a_long_table_is_compiled_in_pieces_that_add_up(monkeypatch):
    monkeypatch.setattr("inclusive_vi.modelling.target._MOST_ELEMENTS", 16 * 40)
    monkeypatch.setattr("inclusive_vi.modelling.target._ROWS_PER_PIECE", 20)
    x, y, points = Noise(0).normal((50, 2)), Noise(1).uniform((50,)).round(), Noise(2).normal((5, 3))
    dataset = as_dataset({"x": x, "y": y})
    density = FullDensity(
        Target(ivi.models.LogisticRegression(), dataset.schema).double(), dataset.train, 0.7
    )
    compiled = density.compile(points)
    assert len(compiled.terms) == 3
    torch.testing.assert_close(tuple(compiled(points)), value_and_gradient(density.whole, points))
