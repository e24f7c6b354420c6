import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF

import inclusive_vi as ivi
from inclusive_vi.modelling.densities import log_sigmoid
from inclusive_vi.models import GPClassification
from inclusive_vi.models.gaussian_processes.kernel_scales import (
    choose_scales,
    laplace_evidence,
    squared_exponential,
)
from inclusive_vi.randomness import Noise

X = Noise("inputs").normal((80, 2))
Y = (X.square().sum(1) + 0.5 * Noise("errors").normal((80,)) < 1.4).double()


def orthant(x, y):
    """The exact evidence: the chance that f plus unit noise has the labels' signs."""
    signs = 2 * np.array(y) - 1
    covariance = (4 * RBF(1.5)(np.array(x)) + np.eye(len(y))) * np.outer(signs, signs)
    return multivariate_normal(cov=covariance, seed=0).cdf(np.zeros(len(y)))


def test_evidence_and_predictions_match_orthant_probabilities(tmp_path):
    x, y = [[-2.0], [0.0], [0.0], [1.0]], [0, 1, 1, 0]  # one input is repeated
    new = [[0.2], [-3.0], [1.0], [40.0]]
    model = GPClassification(length_scale=1.5, amplitude=2.0)
    posterior = ivi.fit(model, (np.array(x), np.array(y)), objective="CHIVI", compile=False)
    found = posterior.evidence()
    assert found.estimate == pytest.approx(np.log(orthant(x, y)), abs=4 * found.standard_error + 1e-3)
    posterior.save(tmp_path / "gp.pt")
    chances = ivi.load(tmp_path / "gp.pt").predict({"x": np.array(new)}).probability
    assert list(chances) == pytest.approx(
        [orthant([*x, row], [*y, 1]) / orthant(x, y) for row in new], abs=0.02
    )


def test_the_laplace_evidence_and_its_peak_match_scikit_learns():
    peer = GaussianProcessClassifier(1.0 * RBF(1.0)).fit(X, Y)
    peak = peer.kernel_.k2.length_scale, peer.kernel_.k1.constant_value**0.5

    def covariance(length_scale, amplitude):
        return amplitude**2 * squared_exponential(X, X, length_scale)

    def likelihood(values):
        return log_sigmoid((2 * Y - 1) * values)

    found = laplace_evidence(covariance(*peak), likelihood)
    assert found == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-3)
    assert choose_scales(covariance, likelihood, (8.0, 1.0), (None, None)) == pytest.approx(peak, rel=0.45)
    assert choose_scales(covariance, likelihood, (8.0, 1.0), (3.0, None))[0] == 3.0


def test_a_subset_of_inputs_warns_and_still_learns_a_ring():
    with pytest.warns(ivi.InclusiveVIWarning, match="20 of the 80 rows"):
        posterior = ivi.fit(
            GPClassification(max_inputs=20), (X + 1e8, Y), max_steps=0, stop=False, correction="imh"
        )
    new = torch.tensor([[0.0, 0.0], [1.8, 0.0], [0.0, -1.8], [-1.8, 0.0]], dtype=torch.float64) + 1e8
    assert list(posterior.predict({"x": new}).prediction) == [1, 0, 0, 0]


def test_bad_input_is_refused():
    with pytest.raises(ivi.InclusiveVIError, match="length_scale must be a positive"):
        GPClassification(length_scale=0.0)
    with pytest.raises(ivi.InclusiveVIError, match="two classes"):
        ivi.fit(GPClassification(), (X, 2 * Y))
