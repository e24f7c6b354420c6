import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import inclusive_vi as ivi
from inclusive_vi.modelling.rows import Rows
from inclusive_vi.modelling.target import FullDensity, Target
from inclusive_vi.models.gaussian_processes.gp_regression import GPRegression
from inclusive_vi.posterior.prediction import log_predictive_density, predictive_moments
from inclusive_vi.randomness import Noise


def rows(count, seed=0):
    noise = Noise("gp", seed)
    x = noise.normal((count, 2))
    x[1] = x[0]
    return {"x": x, "y": (2 * x[:, 0]).sin() + x[:, 1] + 0.3 * noise.normal((count,))}


def peer(data, point):
    squared_length, signal, noise = point.exp().tolist()
    kernel = signal * RBF(squared_length**0.5) + WhiteKernel(noise)
    return GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(data["x"].numpy(), data["y"].numpy())


@pytest.fixture(scope="module")
def density():
    table = Rows(rows(60))
    target = Target(GPRegression(), table.schema()).double()
    target.model.initialise(table)
    return FullDensity(target, table)


def test_the_density_matches_scikit_learn_across_the_prior(density):
    points = Noise("points").normal((40, 3)) * torch.tensor([5.0, 2.0, 2.0])
    prior = torch.distributions.Normal(0.0, 10**0.5).log_prob(points).sum(-1).numpy()
    exact = prior + [peer(rows(60), point).log_marginal_likelihood_value_ for point in points]
    np.testing.assert_allclose(density(points).numpy(), exact, rtol=1e-5)


def test_the_gradient_matches_differences_even_on_a_node(density):
    points = Noise("points").normal((5, 3))
    points[0, 0] = density.target.model.grid[50]
    torch.testing.assert_close(
        density.with_gradient(points)[1], density.difference_gradient(points), rtol=1e-4, atol=1e-4
    )


def test_predictions_match_scikit_learn(density):
    points, new = Noise("points").normal((3, 3)), rows(7, seed=1)
    means, variances = predictive_moments(density.target, points, new)
    for point, mean, variance in zip(points, means, variances, strict=True):
        exact = peer(rows(60), point).predict(new["x"].numpy(), return_std=True)
        np.testing.assert_allclose(torch.stack([mean, variance.sqrt()]).numpy(), exact, rtol=1e-6)


def test_a_fit_matches_a_grid_and_predicts_after_loading(density, tmp_path):
    posterior = ivi.fit("GPRegression", rows(60), compile=False)
    axes = [torch.linspace(low, high, 24, dtype=torch.float64) for low, high in ((-2, 4), (-2, 9), (-4, -1))]
    grid = torch.cartesian_prod(*axes)
    value, error = posterior.expect(lambda z: torch.stack(list(z.values())).log())
    assert ((value - density(grid).softmax(0) @ grid).abs() < 4 * error + 2e-3).all()

    posterior.save(tmp_path / "gp.pt")
    new = rows(20, seed=1)
    predicted = ivi.load(tmp_path / "gp.pt").predict({"x": new["x"]})
    assert np.abs((predicted["mean"] - new["y"].numpy()) / predicted["sd"]).max() < 4
    assert predicted["sd"].median() < 0.5


def test_held_out_rows_are_scored_given_the_training_rows(density):
    point, new = Noise("points").normal((1, 3)), rows(7, seed=1)
    mean, spread = peer(rows(60), point[0]).predict(new["x"].numpy(), return_std=True)
    exact = torch.distributions.Normal(torch.as_tensor(mean), torch.as_tensor(spread)).log_prob(new["y"])
    torch.testing.assert_close(log_predictive_density(density.target, point, new), exact)


def test_hopeless_data_is_refused():
    with pytest.raises(ivi.InclusiveVIError, match="features differ"):
        ivi.fit("GPRegression", {"x": torch.ones(5, 2), "y": torch.arange(5.0)})
    with pytest.raises(ivi.InclusiveVIError, match="limited to 3,000 rows"):
        ivi.fit("GPRegression", rows(3001))
