"""The sparse Gaussian processes against FITC written out with SciPy."""

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import inclusive_vi as ivi
from inclusive_vi.data.convert import as_dataset
from inclusive_vi.models import SparseGPClassification, SparseGPRegression
from inclusive_vi.models.gaussian_processes import sparse_gp
from inclusive_vi.objectives import ELBO
from inclusive_vi.randomness import Noise
from inclusive_vi.training.assembly import assemble
from inclusive_vi.training.options import FitOptions

X = Noise("x").normal((120, 2)) * torch.tensor([1.0, 50.0]) + 7
CURVE = torch.sin(2 * X[:, 0])
Y = 100 + 10 * CURVE + Noise("y").normal((120,))


@pytest.mark.parametrize("kind", [SparseGPClassification, SparseGPRegression])
@torch.no_grad()
def test_the_likelihood_is_fitc_with_each_rows_value_integrated_out(kind, monkeypatch):
    monkeypatch.setattr(sparse_gp, "_ROWS_AT_ONCE", 2)
    model, binary = kind(inducing_points=6, quadrature_points=60), kind is SparseGPClassification
    y = (Y > 100).double() if binary else Y
    assemble(model, as_dataset((X, y)), None, None, FitOptions())
    model.log_amplitude.fill_(0.3)
    model.log_length_scales += torch.tensor([0.2, -0.3])
    lengths = (model.spread * model.log_length_scales.exp()).numpy()
    inducing = (model.origin + model.spread * model.centres).numpy()

    def kernel(first, second):
        return np.exp(0.6 - 0.5 * cdist(first / lengths, second / lengths, "sqeuclidean"))

    z, batch = {"weights": Noise("z").normal((6,))}, {"x": X[:5], "y": y[:5]}
    own, cross = kernel(inducing, inducing), kernel(X[:5].numpy(), inducing)
    means = cross @ np.linalg.solve(own, np.linalg.cholesky(own) @ z["weights"].numpy())
    variances = np.exp(0.6) - (cross * np.linalg.solve(own, cross.T).T).sum(1)
    grid = np.linspace(-8, 8, 4001)[:, None]
    values, unit = means + variances**0.5 * grid, float(Y.std(correction=0))
    if binary:
        chances = special.expit(values * (2 * y[:5].numpy() - 1))
    else:
        chances = stats.t(2 + np.e, float(Y.mean()) + unit * values, unit / np.e).pdf(y[:5].numpy())
    expected = np.log(integrate.trapezoid(chances * stats.norm.pdf(grid), grid, axis=0))
    np.testing.assert_allclose(model.log_likelihood(z, batch), expected, atol=2e-3)
    with torch.enable_grad():  # training takes the rows in one piece
        np.testing.assert_allclose(model.log_likelihood(z, batch).detach(), expected, atol=2e-3)
    np.testing.assert_allclose(model.predictive(z, batch).log_prob(y[:5]), expected, atol=2e-3)


@pytest.mark.filterwarnings("ignore::inclusive_vi.errors.InclusiveVIWarning")
def test_a_fit_learns_which_feature_matters_and_predicts_after_loading(tmp_path):
    model = SparseGPRegression(inducing_points=12, quadrature_points=4)
    options = {"max_steps": 400, "warm_start": False, "correction": "none", "learning_rate": 0.05}
    ivi.fit(model, (X, Y), objective=ELBO(draws=4), **options).save(tmp_path / "fit.pt")
    assert model.log_length_scales[1] > model.log_length_scales[0] + 1
    assert model.moves.abs().max() > 0.1
    predicted = ivi.load(tmp_path / "fit.pt").predict({"x": X[:30]})["mean"].to_numpy()
    assert np.abs(predicted - (100 + 10 * CURVE[:30].numpy())).mean() < 1.5
